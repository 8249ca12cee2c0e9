//go:build clients

package test

import (
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

// curl returns what a new client prints.
func (n siteNode) curl(t *testing.T, args ...string) string {
	t.Helper()
	return n.machine(t, "CURL_CA_BUNDLE="+n.ca).run("curl", append([]string{"--silent", "--show-error"}, args...)...)
}

func TestClientCurl(t *testing.T) {
	var files shelf
	s := startSite(t, 2, "", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		nodetest.AddFields(w.Header(), "Cache-Control: max-age=3600", "Origin-Protocol: "+r.Proto)
		files.ServeHTTP(w, r)
	}))
	content := noise(2 << 20)

	for name, base := range map[string]string{"http": s.plain.URL, "https": s.secure.URL} {
		t.Run("resumes over "+name, func(t *testing.T) {
			resume := func(n siteNode, path string) {
				t.Helper()
				part := saveFile(t, t.TempDir(), "part", content[:len(content)/3])
				status := n.curl(t, "-C", "-", "--output", part, "--write-out", "%{http_code}", base+path)
				if whole, err := os.ReadFile(part); err != nil || status != "206" || string(whole) != content {
					t.Errorf("%s through %s: %s, %d bytes, %v", path, n.proxy, status, len(whole), err)
				}
			}
			cold := files.put("/cold-"+name, "application/octet-stream", []byte(content))
			warm := files.put("/warm-"+name, "application/octet-stream", []byte(content))
			if s.nodes[0].curl(t, base+warm) != content {
				t.Error("the whole file is wrong")
			}
			for _, n := range s.nodes {
				resume(n, cold)
				resume(n, warm)
			}
			s.wantGets(t, 1, warm)
		})
	}

	t.Run("speaks HTTP/2", func(t *testing.T) {
		for name, base := range map[string]string{"address": s.secure.URL, "name": "https://" + siteName} {
			path := files.put("/by-"+name, "text/plain", []byte("hello"))
			for _, n := range s.nodes {
				if got := n.curl(t, "--write-out", " %{http_version} %header{origin-protocol}", base+path); got != "hello 2 HTTP/2.0" {
					t.Errorf("the body, the client's version and the origin's: %s", got)
				}
			}
			s.wantGets(t, 1, path)
		}
	})

	t.Run("learns a length from HEAD", func(t *testing.T) {
		url := s.secure.URL + files.put("/blob", "application/octet-stream", []byte(noise(1234)))
		for _, n := range s.nodes {
			for _, version := range []string{"--http1.1", "--http2"} {
				head := strings.ToLower(n.curl(t, version, "--head", url))
				if !strings.Contains(head, "content-length: 1234\r\n") || strings.Contains(head, "transfer-encoding") {
					t.Errorf("%s:\n%s", version, head)
				}
			}
			n.curl(t, url) // the next node finds it cached
		}
	})

	t.Run("trusts only its own node", func(t *testing.T) {
		const untrusted = 60
		cmd := s.nodes[0].machine(t, "CURL_CA_BUNDLE="+s.nodes[1].ca).command("curl", s.secure.URL)
		if out, err := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != untrusted {
			t.Errorf("%v\n%s", err, out)
		}
	})
}
