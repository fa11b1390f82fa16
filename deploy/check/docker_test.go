package check

import (
	"maps"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/compose-spec/compose-go/v2/loader"
	"github.com/compose-spec/compose-go/v2/types"
	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/parser"
	"sigs.k8s.io/yaml"
)

func read(t *testing.T, name string) string { return string(must(os.ReadFile(name))(t)) }

func stages(t *testing.T) []instructions.Stage {
	t.Helper()
	tree := must(parser.Parse(strings.NewReader(read(t, "../Dockerfile"))))(t)
	stages, _, err := instructions.Parse(tree.AST, nil)
	return must(stages, err)(t)
}

// overImage lays env over the image's own.
func overImage(t *testing.T, env map[string]string) map[string]string {
	all := make(map[string]string)
	for _, command := range stages(t)[1].Commands {
		if set, ok := command.(*instructions.EnvCommand); ok {
			for _, pair := range set.Env {
				all[pair.Key] = pair.Value
			}
		}
	}
	maps.Copy(all, env)
	return all
}

func TestTheImageServesAsNonRoot(t *testing.T) {
	all := stages(t)
	if version := strings.TrimPrefix(all[0].BaseName, "golang:"); !strings.Contains(read(t, "../../go.mod"), "\ngo "+version+".") {
		t.Errorf("%s is not the Go of go.mod", all[0].BaseName)
	}
	var user string
	var run, copied []string
	for _, command := range all[1].Commands {
		switch command := command.(type) {
		case *instructions.UserCommand:
			user = command.User
		case *instructions.CopyCommand:
			copied = append(copied, command.DestPath+" "+command.Chown)
		case *instructions.EntrypointCommand:
			run = command.CmdLine
		case *instructions.CmdCommand:
			run = append(run, command.CmdLine...)
		}
	}
	_, secrets := checkout(t)
	delete(secrets, "SLUICE_PASSWORD")
	env := overImage(t, secrets)
	if user != "65532:65532" || !slices.Equal(copied, []string{run[0] + " ", env["SLUICE_DATA_DIR"] + " " + user}) || run[1] != "serve" {
		t.Errorf("%q runs %q, given %q", user, run, copied)
	}
	n := serve(t, container{env: env, files: map[string]string{"/etc/sluice/sluice.yaml": read(t, "../cluster.yaml")}})
	n.Do("POST /v1/queues/orders/jobs", "", "Authorization: Bearer "+env["CHECKOUT_TOKEN"]).Want(http.StatusAccepted)
}

func TestCompose(t *testing.T) {
	dir, secrets := checkout(t)
	details := types.ConfigDetails{WorkingDir: dir, ConfigFiles: []types.ConfigFile{{Filename: filepath.Join(dir, "compose.yaml")}}, Environment: types.Mapping{}}
	if _, err := loader.LoadWithContext(t.Context(), details); err == nil || !strings.Contains(err.Error(), "run deploy/secrets.sh") {
		t.Errorf("without secrets: %v", err)
	}
	details.Environment = secrets
	project := must(loader.LoadWithContext(t.Context(), details))(t)
	of := func(name string) container {
		s := must(project.GetService(name))(t)
		c := container{host: name, args: s.Command, env: s.Environment.ToMapping(), files: make(map[string]string)}
		for _, v := range s.Volumes {
			if v.Type != types.VolumeTypeBind {
				continue
			}
			entries, err := os.ReadDir(v.Source)
			if err != nil {
				c.files[v.Target] = read(t, v.Source)
			}
			for _, entry := range entries {
				c.files[path.Join(v.Target, entry.Name())] = read(t, filepath.Join(v.Source, entry.Name()))
			}
		}
		for _, port := range s.Ports {
			if port.HostIP != "127.0.0.1" {
				t.Errorf("%s publishes %s beyond loopback", name, port.Published)
			}
		}
		if s.Build != nil {
			read(t, filepath.Join(s.Build.Context, s.Build.Dockerfile))
		}
		return c
	}
	checkCluster(t, []container{of("nats1"), of("nats2"), of("nats3")}, of("redis"), []container{of("sluice1"), of("sluice2")})

	var prometheus struct {
		Jobs []struct {
			Authorization struct {
				File string `json:"credentials_file"`
			}
			Static []struct{ Targets []string } `json:"static_configs"`
		} `json:"scrape_configs"`
	}
	if err := yaml.Unmarshal([]byte(of("prometheus").files["/etc/prometheus/prometheus.yml"]), &prometheus); err != nil {
		t.Fatal(err)
	}
	job, secret, port := prometheus.Jobs[0], project.Services["prometheus"].Secrets[0], overImage(t, nil)["SLUICE_HTTP_ADDR"]
	if job.Authorization.File != "/run/secrets/"+secret.Source || project.Secrets[secret.Source].Environment != "METRICS_TOKEN" ||
		!slices.Equal(job.Static[0].Targets, []string{"sluice1" + port, "sluice2" + port}) {
		t.Errorf("Prometheus scrapes %+v", job)
	}
}
