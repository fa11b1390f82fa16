package check

import (
	"fmt"
	"net/http"
	"path"
	"regexp"
	"slices"
	"testing"

	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/kyaml/filesys"
	"sigs.k8s.io/yaml"

	"github.com/sluice/sluice/internal/natstest"
)

// manifests are what `kubectl apply -k` would send, by kind and name.
type manifests map[string]map[string][]byte

// decode takes every object of a kind out of m, and refuses a field that the API does not have.
func decode[T any](t *testing.T, m manifests, kind string) map[string]*T {
	t.Helper()
	objects := make(map[string]*T)
	for name, text := range m[kind] {
		objects[name] = new(T)
		if err := yaml.UnmarshalStrict(text, objects[name]); err != nil {
			t.Fatalf("%s %s: %v", kind, name, err)
		}
	}
	delete(m, kind)
	return objects
}

// A kubelet works out what a pod is given.
type kubelet struct {
	configs map[string]*core.ConfigMap
	secrets map[string]*core.Secret
}

func (k kubelet) start(t *testing.T, name, host string, pod *core.PodSpec) container {
	t.Helper()
	spec, c := pod.Containers[0], container{host: host, env: make(map[string]string), files: make(map[string]string)}
	expand := func(text string) string {
		return regexp.MustCompile(`\$\(\w+\)`).ReplaceAllStringFunc(text, func(ref string) string {
			value := c.env[ref[2:len(ref)-1]]
			if value == "" {
				t.Errorf("%s uses %s before it has a value", name, ref)
			}
			return value
		})
	}
	for _, v := range spec.Env {
		switch from := v.ValueFrom; {
		case from == nil:
			c.env[v.Name] = expand(v.Value)
		case from.SecretKeyRef != nil:
			c.env[v.Name] = string(k.secrets[from.SecretKeyRef.Name].Data[from.SecretKeyRef.Key])
		case from.FieldRef.FieldPath == "metadata.name":
			c.env[v.Name] = name
		}
	}
	for _, arg := range spec.Args {
		c.args = append(c.args, expand(arg))
	}
	for _, mount := range spec.VolumeMounts {
		if i := slices.IndexFunc(pod.Volumes, func(v core.Volume) bool { return v.Name == mount.Name }); i >= 0 {
			for file, text := range k.configs[pod.Volumes[i].ConfigMap.Name].Data {
				c.files[path.Join(mount.MountPath, file)] = text
			}
		}
	}
	if !*pod.SecurityContext.RunAsNonRoot || *spec.SecurityContext.AllowPrivilegeEscalation {
		t.Errorf("%s may become root", name)
	}
	return c
}

func TestKubernetes(t *testing.T) {
	dir, _ := checkout(t)
	m := make(manifests)
	for _, r := range must(krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(filesys.MakeFsOnDisk(), dir))(t).Resources() {
		if m[r.GetKind()] == nil {
			m[r.GetKind()] = make(map[string][]byte)
		}
		m[r.GetKind()][r.GetName()] = must(r.AsYAML())(t)
	}
	k := kubelet{decode[core.ConfigMap](t, m, "ConfigMap"), decode[core.Secret](t, m, "Secret")}
	sets, sluice := decode[apps.StatefulSet](t, m, "StatefulSet"), decode[apps.Deployment](t, m, "Deployment")["sluice"].Spec
	pods := map[string]*core.PodTemplateSpec{"nats": &sets["nats"].Spec.Template, "redis": &sets["redis"].Spec.Template, "sluice": &sluice.Template}
	services := decode[core.Service](t, m, "Service")
	for name, pod := range pods {
		for _, port := range services[name].Spec.Ports {
			served := slices.ContainsFunc(pod.Spec.Containers[0].Ports, func(p core.ContainerPort) bool { return p.ContainerPort == port.Port })
			if !served || services[name].Spec.Selector["app"] != pod.Labels["app"] {
				t.Errorf("nothing is behind port %d of the service %s", port.Port, name)
			}
		}
	}
	for name, budget := range decode[policy.PodDisruptionBudget](t, m, "PodDisruptionBudget") {
		if budget.Spec.Selector.MatchLabels["app"] != pods[name].Labels["app"] {
			t.Errorf("the disruption budget %s selects nothing", name)
		}
		if evict := budget.Spec.UnhealthyPodEvictionPolicy; name == "sluice" && (evict == nil || *evict != policy.AlwaysAllow) {
			t.Error("a node that is not ready would keep its machine from being drained")
		}
	}
	if decode[core.Namespace](t, m, "Namespace"); len(m) > 0 {
		t.Errorf("%d kinds are not checked", len(m))
	}

	var servers, nodes []container
	for i := range *sets["nats"].Spec.Replicas {
		name := fmt.Sprint("nats-", i)
		servers = append(servers, k.start(t, name, name+"."+sets["nats"].Spec.ServiceName, &pods["nats"].Spec))
	}
	for i := range *sluice.Replicas {
		nodes = append(nodes, k.start(t, fmt.Sprint("sluice-7d9f6c5b8-abcd", i), "sluice", &sluice.Template.Spec))
	}
	checkCluster(t, servers, k.start(t, "redis-0", "redis", &pods["redis"].Spec), nodes)
	checkProbes(t, nodes[0], &sluice.Template.Spec)
}

// checkProbes runs a node whose NATS goes away, and asks it what the kubelet would.
func checkProbes(t *testing.T, c container, pod *core.PodSpec) {
	t.Helper()
	external, spec := natstest.Start(t), pod.Containers[0]
	c.env = overImage(t, c.env)
	c.env["SLUICE_NATS_URL"], c.env["SLUICE_REPLICAS"] = external.URL(), "1"
	delete(c.env, "SLUICE_REDIS_URL")
	n := serve(t, c)
	n.AwaitNodeReadiness(http.StatusOK)
	external.Stop()
	n.AwaitReadiness(http.StatusServiceUnavailable)
	for _, probe := range []*core.Probe{spec.LivenessProbe, spec.ReadinessProbe} {
		n.Do("GET "+probe.HTTPGet.Path, "").Want(http.StatusOK)
	}
	if spec.ReadinessProbe.HTTPGet.Path == spec.LivenessProbe.HTTPGet.Path {
		t.Error("a node would be ready before it has joined the others")
	}
	if left := *pod.TerminationGracePeriodSeconds - spec.Lifecycle.PreStop.Sleep.Seconds; left < 30 {
		t.Errorf("a node has %d s to drain, and is promised 30", left)
	}
}
