//go:build clients

package test

import (
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

// checkOffline installs a new version through one node under --offline, stops the origin, and installs it through
// a node that has only just joined. The paths that match indexes get fields, which are those of the real service.
func (s *site) checkOffline(t *testing.T, publish func(version string) []string, install func(siteNode) string, indexes string, fields ...string) {
	t.Helper()
	const version = "1.9.0"
	must(t, os.WriteFile(s.config, []byte("offline = \"24h\"\n"+textOf(t, s.config)), 0o644))
	for _, n := range s.cluster.Nodes() {
		must(t, syscall.Kill(n.Pid(), syscall.SIGHUP))
		nodetest.Eventually(t, "the node has reloaded", func() bool { return strings.Contains(textOf(t, n.Log), "reloaded") })
	}
	s.mu.Lock()
	// They are past their lifetime, and past the hour for which any stale copy stands in for an unreachable origin.
	s.indexPaths, s.indexFields = regexp.MustCompile(indexes), slices.Concat(fields, []string{"Age: 10000"})
	s.mu.Unlock()
	publish(version)
	if got := install(s.nodes[0]); got != version {
		t.Fatalf("online, the client got %q, want %s", got, version)
	}

	joined, err := s.cluster.Add(t.Context())
	must(t, err)
	newcomer := siteNodeOf(t, joined)
	s.plain.Close()
	s.secure.CloseClientConnections()
	s.secure.Close()
	if got := install(newcomer); got != version {
		t.Errorf("offline, the client got %q, want %s", got, version)
	}

	// Clients do not show Cache-Status, so curl repeats their requests.
	if len(s.indexes) == 0 {
		t.Errorf("no path matched %s", indexes)
	}
	for url, header := range s.indexes {
		args := []string{"--output", os.DevNull, "--write-out", "%header{cache-status}", url}
		for _, name := range []string{"Accept", "Accept-Encoding", "Cache-Control"} {
			args = append(args, "--header", name+": "+header.Get(name)) // curl leaves out an empty one
		}
		if got := newcomer.curl(t, args...); !strings.Contains(got, "ttl=-") || !strings.Contains(got, "detail=offline") {
			t.Errorf("%s is not a stale last copy: %s", url, got)
		}
	}
}

// ageIndex gives an index the fields of checkOffline, and notes the request.
func (s *site) ageIndex(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.indexPaths == nil || !s.indexPaths.MatchString(r.URL.Path) {
		return
	}
	nodetest.AddFields(w.Header(), s.indexFields...)
	scheme := "http://"
	if r.TLS != nil {
		scheme = "https://"
	}
	s.indexes[scheme+r.Host+r.RequestURI] = r.Header.Clone()
}
