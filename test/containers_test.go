//go:build containers

package test

import (
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/lab/fleet"
	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/nodetest"
)

// composed is a project of the test's own, on ports that the system chose.
type composed struct {
	fleet.Project
	t *testing.T
}

func newComposed(t *testing.T) *composed {
	c := &composed{t: t, Project: fleet.Project{Dir: "..", Name: fmt.Sprint(strings.ToLower(t.Name()), "-", os.Getpid())}}
	// The tests mostly wait for scrapes, so they run side by side, once the images are there.
	c.make("images")
	t.Parallel()
	t.Cleanup(func() { c.make("cluster-down") })
	return c
}

func (c *composed) command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Dir = c.Dir
	cmd.Env = append(os.Environ(), "COMPOSE_PROJECT_NAME="+c.Name, "PROXY_PORT=0", "DASHBOARD_PORT=0", "PROMETHEUS_PORT=0")
	return cmd
}

func (c *composed) make(args ...string) string {
	c.t.Helper()
	return output(c.t, c.command("make", append([]string{"--silent"}, args...)...))
}

// result decodes the last line of a target that was given --json.
func result[T any](c *composed, args ...string) (value T) {
	c.t.Helper()
	out := strings.TrimSpace(c.make(args...))
	if err := json.Unmarshal([]byte(out[strings.LastIndex(out, "\n")+1:]), &value); err != nil {
		c.t.Fatalf("%v in:\n%s", err, out)
	}
	return value
}

func (c *composed) containers(service string) []fleet.Container {
	c.t.Helper()
	containers, err := c.Containers(c.t.Context(), service)
	if err != nil {
		c.t.Fatal(err)
	}
	return containers
}

func TestContainers(t *testing.T) {
	const nodes = 10
	c := newComposed(t)
	printed := c.make("cluster", fmt.Sprint("NODES=", nodes))
	prom, err := c.Prometheus(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	gateway := c.containers("gateway")[0].Published
	run := func(name string, test func(*testing.T)) {
		t.Run(name, func(part *testing.T) {
			c.t = part
			defer func() { c.t = t }()
			test(part)
		})
	}

	run("is published on loopback", func(t *testing.T) {
		for _, address := range []string{gateway["3128/tcp"], gateway["9128/tcp"], strings.TrimPrefix(prom.URL, "http://")} {
			if !strings.HasPrefix(address, "127.0.0.1:") || !strings.Contains(printed, address) {
				t.Errorf("%q is not on loopback, or not in:\n%s", address, printed)
			}
		}
		for _, hit := range []bool{false, true} {
			resp, err := nodetest.Through(gateway["3128/tcp"]).Get("http://origin:8080/o/hello/1024")
			if err != nil {
				t.Fatal(err)
			}
			_ = resp.Body.Close()
			if status := resp.Header.Get("Cache-Status"); resp.StatusCode != http.StatusOK || strings.Contains(status, "hit") != hit {
				t.Errorf("got %s, %s", resp.Status, status)
			}
		}
		if status := output(t, program(t, "pcached", "status", "--admin", gateway["9128/tcp"])); !strings.Contains(status, "9 in the table") {
			t.Errorf("the published node says:\n%s", status)
		}
	})

	run("nodes are confined and pass their health check", func(t *testing.T) {
		id := c.containers("node")[0].ID
		settings := output(t, c.command("docker", "inspect", "--format", "{{.Config.User}} {{.HostConfig.Memory}} {{.HostConfig.ReadonlyRootfs}} {{.Config.Healthcheck.Test}}", id))
		if want := "65532:65532 201326592 true [CMD /pcached ready]\n"; settings != want {
			t.Errorf("got %q, want %q", settings, want)
		}
		output(t, c.command("docker", "exec", id, "/pcached", "ready"))
	})

	run("rules pass promtool", func(t *testing.T) {
		id := c.containers("prometheus")[0].ID
		output(t, c.command("docker", "exec", id, "promtool", "check", "config", "/etc/pcache/prometheus.yml"))
		output(t, c.command("docker", "exec", "--env=TMPDIR=/prometheus", id, "promtool", "test", "rules", "/etc/pcache/rules_test.yml"))
	})

	run("every query of the dashboard has numbers", func(t *testing.T) {
		if up, err := prom.Value(t.Context(), `count(up{job="pcache"} == 1)`); up != nodes {
			t.Errorf("%v targets are up: %v", up, err)
		}
		for _, query := range grafanaQueries(t) {
			nodetest.Eventually(t, query+" has numbers", func() bool {
				values, err := prom.Values(t.Context(), query)
				if err != nil {
					t.Fatal(err)
				}
				return len(values) > 0 && !math.IsNaN(float64(values[0].Value))
			})
		}
	})

	run("alerts and the reference name real metrics", func(t *testing.T) {
		values, err := prom.Values(t.Context(), `count by (__name__) ({__name__=~".*pcache_.*"})`)
		if err != nil {
			t.Fatal(err)
		}
		var known []string
		reference := readFile(t, "../docs/monitoring.md")
		for _, value := range values {
			name := string(value.Metric["__name__"])
			known = append(known, name)
			if !strings.Contains(reference, "`"+regexp.MustCompile(`_(bucket|sum|count)$`).ReplaceAllString(name, "")) {
				t.Errorf("the reference lacks %s", name)
			}
		}
		for _, name := range regexp.MustCompile(`[\w:]*pcache_[\w:]+`).FindAllString(readFile(t, "../deploy/prometheus/alerts.yml"), -1) {
			if !slices.Contains(known, name) {
				t.Errorf("an alert uses %s, which Prometheus lacks", name)
			}
		}
	})

	run("a replay agrees with Prometheus", func(t *testing.T) {
		var log strings.Builder
		for i := range 2000 {
			fmt.Fprintf(&log, "m1 790000000 0 \"http://a.example/%d\" %d 0.1\n", i%300, 1000+i%300)
		}
		trace := filepath.Join(t.TempDir(), "an 'odd' name.log")
		if err := os.WriteFile(trace, []byte(log.String()), 0o600); err != nil {
			t.Fatal(err)
		}
		r := result[fleet.Replayed](c, "cluster-replay", "TRACE="+trace, "FLAGS=--json")
		if r.Nodes != nodes || r.Requests != 2000 || r.Prometheus.Requests != 2000 || r.Wrong+r.Failed > 0 || r.HitRatio < 0.8 {
			t.Errorf("%+v", r)
		}
	})

	run("faults fail no request", func(t *testing.T) {
		drill := result[struct{ Faults []fleet.Survived }](c, "cluster-faults", "FLAGS=--json --hold=3s")
		for _, f := range drill.Faults {
			if f.Load.Requests == 0 || f.Load.Err() != nil {
				t.Errorf("%+v", f)
			}
		}
		if left := len(c.containers("node")); len(drill.Faults) != len(fleet.FaultNames()) || left != nodes {
			t.Errorf("%d faults left %d nodes", len(drill.Faults), left)
		}
	})

	c.make("cluster-down")
	if left := output(t, c.command("docker", "ps", "--all", "--quiet", "--filter", "label=com.docker.compose.project="+c.Name)); left != "" {
		t.Errorf("containers are left: %s", left)
	}
}

func TestContainersExperiment(t *testing.T) {
	out := t.TempDir()
	r := result[report.Report](newComposed(t), "--assume-old=images", "cluster-experiment", "NODES=4", "TRACE=zipf:0.8:600:2200", "FLAGS=--json --stores=8MiB --rate=100 --out="+out)
	for _, f := range r.Figures {
		if len(f.Series) != 3 || !strings.Contains(readFile(t, filepath.Join(out, f.Name+".svg")), "Squirrel") {
			t.Errorf("%+v", f)
		}
	}
	alone, _ := r.Figure("hit-ratio").At("No cooperation", 8)
	together, _ := r.Figure("hit-ratio").At("PCache", 8)
	if alone.Mean <= 0 || together.Mean < alone.Mean+10 {
		t.Errorf("the hit ratio is %v alone, and %v together", alone, together)
	}
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

// grafanaQueries returns the dashboard's, with its variables as Grafana would fill them in.
func grafanaQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels     []struct{ Targets []struct{ Expr string } }
		Templating struct {
			List []struct{ Type, Query string }
		}
	}
	if err := json.Unmarshal([]byte(readFile(t, "../deploy/grafana/pcache.json")), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("the dashboard has no panels: %v", err)
	}
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" {
			queries = append(queries, regexp.MustCompile(`label_values\((.+), (\w+)\)`).ReplaceAllString(variable.Query, `$1{$2!=""}`))
		}
	}
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, strings.NewReplacer("$job", "pcache", "$__rate_interval", "1m").Replace(target.Expr))
		}
	}
	return queries
}
