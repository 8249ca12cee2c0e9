//go:build clients

package test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/cgi"
	"testing"
)

func TestClientGit(t *testing.T) {
	const noSystemConfig = "GIT_CONFIG_NOSYSTEM=1"
	server := newMachine(t, noSystemConfig)
	server.run("git", "init", "--initial-branch=main", "project")
	backend := &cgi.Handler{
		Path: server.command("git").Path, Args: []string{"http-backend"},
		Env: append([]string{"GIT_PROJECT_ROOT=" + server.home, "GIT_HTTP_EXPORT_ALL=1"}, server.env...),
	}
	s := startSite(t, 2, "", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// CGI needs a request's length beforehand.
		body, err := io.ReadAll(r.Body)
		if err != nil {
			t.Error(err)
		}
		r.Body, r.ContentLength, r.TransferEncoding = io.NopCloser(bytes.NewReader(body)), int64(len(body)), nil
		backend.ServeHTTP(w, r)
	}))

	clones := 0
	for _, url := range []string{s.plain.URL, s.secure.URL} {
		for _, n := range s.nodes {
			data := noise(300 << 10)
			saveFile(t, server.home, "project/data", data)
			server.run("git", "-C", "project", "add", "data")
			server.run("git", "-C", "project", "-c", "user.name=Nobody", "-c", "user.email=nobody@example.org", "-c", "maintenance.auto=false", "commit", "-m", fmt.Sprint("Change ", clones))

			m := n.machine(t, noSystemConfig, "GIT_SSL_CAINFO="+n.ca)
			m.run("git", "clone", url+"/project")
			if m.read("project/data") != data {
				t.Errorf("a clone of %s through %s lacks the last commit", url, n.proxy)
			}
			clones++
			s.wantGets(t, clones, "/project/info/refs")
		}
	}
	s.wantGets(t, 0, "/project/HEAD") // only the dumb protocol asks for it
}
