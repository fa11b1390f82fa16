package main

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sluice/sluice/internal/sluicetest"
)

var metricName = regexp.MustCompile(`\bsluice_[a-z_]+`)

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), sluicetest.Need(t, "promtool"), args...)
	cmd.Stdin = strings.NewReader(input)
	if said, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %v: %v\n%s", args, err, said)
	}
}

func readText(t *testing.T, path string) string { return string(must(os.ReadFile(path))(t)) }

func TestAlertRules(t *testing.T) {
	t.Parallel()
	tests := readText(t, "../../deploy/alerts_test.yml")
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(readText(t, "../../deploy/alerts.yml"), -1) {
		if !strings.Contains(tests, "- alertname: "+alert[1]+"\n") {
			t.Errorf("%s has no test", alert[1])
		}
	}
	promtool(t, "", "check", "rules", "--lint-fatal", "../../deploy/alerts.yml")
	promtool(t, "", "test", "rules", "../../deploy/alerts_test.yml")
}

func TestMetrics(t *testing.T) {
	t.Parallel()
	scrape := startBusy(t).Do("GET /metrics", "", bearer("ops")).Want(http.StatusOK).Body
	labels := map[string]map[string]bool{} // by metric
	var current string
	for line := range strings.Lines(scrape) {
		if typed, ok := strings.CutPrefix(line, "# TYPE "); ok {
			current = metricName.FindString(typed)
			labels[current] = map[string]bool{}
		}
		for _, found := range regexp.MustCompile(`[{,](\w+)="`).FindAllStringSubmatch(line, -1) {
			labels[current][found[1]] = true
		}
	}
	delete(labels, "")

	t.Run("are well formed, and hold nothing of users'", func(t *testing.T) {
		if strings.Contains(scrape, private) {
			t.Errorf("a label has a key or a secret:\n%s", scrape)
		}
		promtool(t, scrape, "check", "metrics")
	})
	t.Run("are those of the manual", func(t *testing.T) {
		documented := map[string]bool{}
		for section := range strings.SplitSeq(readText(t, "../../docs/metrics.md"), "\n## ") {
			intro, _, _ := strings.Cut(section, "\n|")
			for _, row := range regexp.MustCompile("(?m)^\\| (`sluice_[^|]*)\\|([^|]*)\\|").FindAllStringSubmatch(section, -1) {
				for _, name := range metricName.FindAllString(row[1], -1) {
					if documented[name] = true; labels[name] == nil {
						t.Errorf("%s is documented, and not reported", name)
					}
					for label := range labels[name] {
						if label != "le" && !strings.Contains(intro+row[2], "`"+label+"`") {
							t.Errorf("the label %s of %s is not documented", label, name)
						}
					}
				}
			}
		}
		for _, name := range slices.Sorted(maps.Keys(labels)) {
			if !documented[name] {
				t.Errorf("%s is reported, and not documented", name)
			}
		}
	})
	t.Run("are those of the alerts and the dashboard's variables", func(t *testing.T) {
		for _, file := range []string{"alerts.yml", "alerts_test.yml", "grafana-dashboard.json"} {
			for _, found := range regexp.MustCompile(`[^:](sluice_[a-z_]+)`).FindAllStringSubmatch(readText(t, "../../deploy/"+file), -1) {
				if labels[strings.TrimSuffix(found[1], "_bucket")] == nil {
					t.Errorf("%s: %s is not reported", file, found[1])
				}
			}
		}
	})
	t.Run("fill every panel of the dashboard", func(t *testing.T) {
		promtool(t, "", "test", "rules", writeFile(t, "dashboard.yml", dashboardTest(t, scrape)))
	})
}

// dashboardTest returns a test for promtool: on the series of a scrape, each
// query must give a result, with the labels that its legend shows.
func dashboardTest(t *testing.T, scrape string) string {
	var dashboard struct {
		Panels []struct {
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	if err := json.Unmarshal([]byte(readText(t, "../../deploy/grafana-dashboard.json")), &dashboard); err != nil {
		t.Fatal(err)
	}
	var test strings.Builder
	test.WriteString("tests:\n- interval: 1m\n  input_series:\n")
	for _, s := range regexp.MustCompile(`(?m)^(sluice_\w+)(?:\{(.*)\})? (\S+)$`).FindAllStringSubmatch(scrape, -1) {
		fmt.Fprintf(&test, "  - {series: %q, values: %q}\n", s[1]+`{job="sluice",instance="a",`+s[2]+"}", strings.Repeat(s[3]+" ", 3))
	}
	test.WriteString("  promql_expr_test:\n")
	filled, queries := strings.NewReplacer("$job", "sluice", "$queue", ".*", "$__rate_interval", "5m"), 0
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			for _, label := range regexp.MustCompile(`\{\{(\w+)\}\}`).FindAllStringSubmatch(target.LegendFormat, -1) {
				queries++
				expr := fmt.Sprintf(`group by (has) (label_replace(%s, "has", "it", %q, ".+")) and on (has) label_replace(vector(1), "has", "it", "", "")`,
					filled.Replace(target.Expr), label[1])
				fmt.Fprintf(&test, "  - {expr: %q, eval_time: 2m, exp_samples: [{labels: '{has=\"it\"}', value: 1}]}\n", expr)
			}
		}
	}
	if queries == 0 {
		t.Fatal("the dashboard has no queries")
	}
	return test.String()
}

func TestTheMetricsTellWhatHoldsJobsBack(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, "queues: {q: {rate: 1/h, capacity: 7, park_capacity: 8, max_bytes: 9MiB}}")
	submitNumbered(n, 3)
	pull(t, n, 1)
	if got := n.Metric(`sluice_queue_drain_seconds{queue="q"}`); got < 3600 || got > 3*3600 {
		t.Errorf("two jobs at one an hour drain in %v s", got)
	}
	n.Do("POST /v1/queues/q/pause", "{}").Want(http.StatusOK)
	n.Do("GET /v1/queues/absent", "").Want(http.StatusNotFound)
	for series, want := range map[string]float64{
		`sluice_queue_bottleneck{cause="paused",queue="q"}`: 1, `sluice_queue_bottleneck{cause="rate",queue="q"}`: 0,
		`sluice_queue_capacity{queue="q"}`: 7, `sluice_queue_park_capacity{queue="q"}`: 8, `sluice_queue_max_bytes{queue="q"}`: 9 << 20,
		`sluice_job_wait_seconds_count{queue="q"}`: 1, `sluice_http_responses_total{code="404"}`: 1,
	} {
		if got := n.Metric(series); got != want {
			t.Errorf("%s is %v, want %v", series, got, want)
		}
	}
}
