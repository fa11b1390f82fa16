package redisstore_test

import (
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/internal/certtest"
	"github.com/sluice/sluice/internal/redistest"
)

const limitsPage = "../../docs/limits.md"

func TestOneEndpointInFrontOfShards(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct {
		start func(*testing.T) string
		ping  bool // nothing else would find the shards
	}{
		"a cluster of one node": {start: func(t *testing.T) string { return redistest.StartOneNodeCluster(t).URL() }},
		"a proxy that refuses": {start: func(t *testing.T) string {
			return redistest.StartProxy(t, "ERR 'EVAL' command keys must in same slot").URL()
		}},
		"a proxy with words of its own":      {start: func(t *testing.T) string { return redistest.StartProxy(t, "ERR no").URL() }, ping: true},
		"a proxy that goes by the first key": {start: func(t *testing.T) string { return redistest.StartProxy(t, "").URL() }, ping: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			url := tt.start(t)
			connect := func() *redisstore.Store { // each store finds the shards anew
				s := open(t, url, redisstore.Options{})
				if tt.ping && s.Ping(t.Context()) != nil {
					t.Fatal(s.Ping(t.Context()))
				}
				return s
			}
			if passed := crowd(t, connect(), 1500, func(i int) []algorithms.Check { return []algorithms.Check{bucket(t, strconv.Itoa(i%30))} }); passed != 30*40 {
				t.Errorf("%d passed, want 1,200", passed)
			}
			s, calls := connect(), make([][]algorithms.Check, 60)
			passed := crowd(t, s, len(calls), func(i int) []algorithms.Check {
				calls[i] = []algorithms.Check{bucket(t, fmt.Sprint("user", i)), bucket(t, "all")}
				return calls[i]
			})
			if passed != 40 {
				t.Errorf("%d calls on two keys passed, want 40", passed)
			}
			if err := connect().Refund(t.Context(), slices.Concat(calls[:30]...)); err != nil {
				t.Fatal(err)
			}
			var spent int64
			for i := range calls {
				spent += 40 - recovered(t, s, calls[i][0])
			}
			if want := int64(len(slices.DeleteFunc(calls[30:], func(c []algorithms.Check) bool { return c[0].Result.Spent == 0 }))); spent != want {
				t.Errorf("after the refunds the users have spent %d, want %d", spent, want)
			}
			if found := s.Examine(t.Context()); found.Failure != nil || !found.Sharded {
				t.Errorf("found %+v", found)
			}
		})
	}
}

func TestAProxyThatNeedsKeysIsProbedBackIntoUse(t *testing.T) {
	t.Parallel()
	proxy := redistest.StartProxy(t, "CROSSSLOT")
	opts, changes := failing()
	s := open(t, proxy.URL(), opts)
	for _, shard := range proxy.Shards {
		shard.Stop()
	}
	for range 3 {
		refused(t, s, bucket(t, "k"))
	}
	if err := <-changes; err == nil {
		t.Fatal("the breaker did not open")
	}
	for _, shard := range proxy.Shards {
		shard.Restart()
	}
	recovered(t, s, bucket(t, "k"))
}

func TestEveryRuleOfTheDocumentedACLIsNamedWhenItIsMissing(t *testing.T) {
	t.Parallel()
	server, rules := redistest.Start(t), redistest.DocumentedACL(t, limitsPage)
	examine := func(rules ...string) string {
		server.SetUser(rules...)
		found := open(t, redistest.AsUser(server.URL()), redisstore.Options{}).Examine(t.Context())
		if found.Sharded || found.Refused != (found.Failure != nil) {
			t.Errorf("found %+v", found)
		}
		return strings.ToLower(fmt.Sprint(found.Failure, found.Warnings))
	}
	if got := examine(rules...); got != "<nil> []" || server.Client().DBSize(t.Context()).Val() != 0 {
		t.Errorf("the whole ACL: %s, and Redis holds %v", got, server.Client().Keys(t.Context(), "*").Val())
	}
	for i, rule := range rules {
		want := strings.TrimPrefix(rule, "+")
		if rule[0] == '~' {
			want = "namespace"
		}
		if got := examine(slices.Delete(slices.Clone(rules), i, i+1)...); !strings.Contains(got, want) || !strings.Contains(got, "acl") {
			t.Errorf("without %s: %s", rule, got)
		}
	}
}

func TestAServerThatIsUnfitIsExplained(t *testing.T) {
	t.Parallel()
	master := redistest.Start(t)
	replicaOf := "replicaof " + strings.Replace(master.Addr(), ":", " ", 1)
	const evicting = "maxmemory-policy volatile-lru"
	for _, tt := range []struct {
		config           []string
		failure, warning string
		hidden           bool
	}{
		{config: []string{replicaOf}, failure: "is a replica"},
		{config: []string{replicaOf, "replica-read-only no"}, warning: "is a replica"},
		{config: []string{"maxmemory 1"}, failure: "maxmemory"},
		{config: []string{"min-replicas-to-write 1"}, failure: "NOREPLICAS"},
		{config: []string{evicting, `rename-command CONFIG ""`}, warning: "volatile-lru"},
		{config: []string{evicting, "user default on nopass ~* +@all -info"}, warning: "volatile-lru"},
		{config: []string{evicting, "user default on nopass ~* +@all -info -config"}, hidden: true},
	} {
		found := open(t, redistest.Start(t, redistest.Config(tt.config...)).URL(), redisstore.Options{}).Examine(t.Context())
		if (found.Failure == nil) != (tt.failure == "") || !strings.Contains(fmt.Sprint(found.Failure), tt.failure) ||
			(found.Warnings == nil) != (tt.warning == "") || !strings.Contains(fmt.Sprint(found.Warnings), tt.warning) || found.PolicyHidden != tt.hidden {
			t.Errorf("%v: found %+v", tt.config, found)
		}
	}
}

func TestTheDocumentedACLServesAClusterAndSentinel(t *testing.T) {
	t.Parallel()
	wantNoDenial := func(t *testing.T, servers ...*redistest.Server) {
		t.Helper()
		for _, server := range servers {
			if denied := server.Denied(); denied != nil {
				t.Errorf("the ACL refused %v", denied)
			}
		}
	}
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		cluster := redistest.StartCluster(t)
		for _, node := range cluster.Nodes {
			node.SetUser(redistest.DocumentedACL(t, limitsPage, "Cluster", "A warning")...)
		}
		s, c := open(t, redistest.AsUser(cluster.URL()), redisstore.Options{}), bucket(t, "moving")
		if found := s.Examine(t.Context()); found.Failure != nil || found.PolicyHidden {
			t.Fatalf("found %+v", found)
		}
		spend(t, s, c, 39)
		at := holder(t, cluster, "moving")
		from, to := cluster.Nodes[at].Client(), cluster.Nodes[(at+1)%3].Client()
		const key = "sluice:b:api{:moving}"
		slot := from.ClusterKeySlot(t.Context(), key).Val()
		to.Do(t.Context(), "cluster", "setslot", slot, "importing", from.ClusterMyID(t.Context()).Val())
		from.Do(t.Context(), "cluster", "setslot", slot, "migrating", to.ClusterMyID(t.Context()).Val())
		host, port, _ := net.SplitHostPort(to.Options().Addr)
		if err := from.Migrate(t.Context(), host, port, key, 0, patience).Err(); err != nil {
			t.Fatal(err)
		}
		spend(t, s, c, 38)
		wantNoDenial(t, cluster.Nodes...)

		cluster.Nodes[2].Client().ConfigSet(t.Context(), "maxmemory-policy", "allkeys-lfu")
		if found := s.Examine(t.Context()); !strings.Contains(fmt.Sprint(found.Warnings), "allkeys-lfu") {
			t.Errorf("with one master that evicts, found %+v", found)
		}
		if err := open(t, cluster.Nodes[0].URL(), redisstore.Options{}).Ping(t.Context()); !strings.Contains(fmt.Sprint(err), "redis+cluster://") {
			t.Errorf("one node of several, by a plain URL: %v", err)
		}
	})
	t.Run("sentinel", func(t *testing.T) {
		t.Parallel()
		group := redistest.StartSentinel(t)
		group.Master.SetUser(redistest.DocumentedACL(t, limitsPage, "A database")...)
		s := open(t, redistest.AsUser(group.URL())+"/2", redisstore.Options{})
		if err := s.Ping(t.Context()); err != nil {
			t.Fatal(err)
		}
		spend(t, s, bucket(t, "k"), 39)
		wantNoDenial(t, group.Master)
	})
}

func TestRenewedCertificatesAreReadWithoutARestart(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.TLS())
	u, err := url.Parse(server.URL())
	if err != nil {
		t.Fatal(err)
	}
	path := filepath.Clean(u.Query().Get("ca_file")) // the authority, and the certificate of both sides
	opts, _ := failing()
	s := open(t, server.URL(), opts)
	recovered(t, s, bucket(t, "k"))

	certtest.Write(t, path)
	server.Restart()
	recovered(t, s, bucket(t, "k"))

	server.Restart()
	if err := os.WriteFile(path, []byte("half written"), 0o600); err != nil {
		t.Fatal(err)
	}
	recovered(t, s, bucket(t, "k"))
	if found := s.Examine(t.Context()); !strings.Contains(fmt.Sprint(found.Warnings), "ca_file") {
		t.Errorf("found %+v", found)
	}
}

func TestAnErrorQuotesNoKey(t *testing.T) {
	t.Parallel()
	s := open(t, redistest.StartProxy(t, "ERR not 'sluice:b:api{:SECRET}' with 'sluice:b:api{:SECRET2}' here").URL(), redisstore.Options{})
	_, err := s.Check(t.Context(), []algorithms.Check{bucket(t, "a"), bucket(t, "b")})
	if !strings.HasSuffix(fmt.Sprint(err), "ERR not 'sluice:b:api{...}' here") {
		t.Error(err)
	}
}
