//go:build clients

package test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"golang.org/x/net/websocket"

	"github.com/pcache/pcache/internal/nodetest"
)

// browser returns the tab of a Chromium that uses the node, and trusts its CA as a user's would.
func (n siteNode) browser(t *testing.T) context.Context {
	// Chromium's children may write here for a moment after it has gone, which t.TempDir takes for a failure.
	home, err := os.MkdirTemp("", "pcache-home-")
	must(t, err)
	t.Cleanup(func() {
		nodetest.Eventually(t, "the browser's home folder is removed", func() bool { return os.RemoveAll(home) == nil })
	})
	database := filepath.Join(home, ".pki", "nssdb")
	must(t, os.MkdirAll(database, 0o700))
	newMachine(t).run("certutil", "-d", "sql:"+database, "-A", "-t", "C,,", "-n", "PCache", "-i", n.ca)
	return startBrowser(t, chromedp.NoInheritEnv, chromedp.Env("HOME="+home, "PATH=/usr/bin:/bin"), chromedp.ProxyServer(n.proxy),
		// Only loopback uses the proxy, so that Chromium's own calls end at its resolver, which knows no name.
		chromedp.Flag("proxy-bypass-list", "*;<-loopback>"))
}

// browserSite is careless. Its public page sets a cookie, and each user's own
// seems a year old, with neither private nor Vary.
func browserSite() http.Handler {
	page := func(w http.ResponseWriter, status int, html string) {
		w.Header().Set("Content-Type", "text/html")
		w.WriteHeader(status)
		_, _ = io.WriteString(w, "<!DOCTYPE html>"+html)
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{scheme}/page", func(w http.ResponseWriter, _ *http.Request) {
		nodetest.AddFields(w.Header(), "Cache-Control: max-age=3600", "Set-Cookie: visitor=first")
		page(w, http.StatusOK, `<p id="text"></p><script src="script.js"></script>`)
	})
	mux.HandleFunc("GET /{scheme}/script.js", func(w http.ResponseWriter, _ *http.Request) {
		nodetest.AddFields(w.Header(), "Content-Type: text/javascript", "Cache-Control: max-age=3600")
		_, _ = io.WriteString(w, `text.textContent = "loaded over " + location.protocol`)
	})
	mux.Handle("GET /{scheme}/echo", websocket.Handler(func(conn *websocket.Conn) { _, _ = io.Copy(conn, conn) }))
	mux.HandleFunc("POST /{scheme}/login", func(w http.ResponseWriter, r *http.Request) {
		http.SetCookie(w, &http.Cookie{Name: "user", Value: r.FormValue("user")})
		http.Redirect(w, r, "account", http.StatusSeeOther)
	})
	mux.HandleFunc("GET /{scheme}/account", func(w http.ResponseWriter, r *http.Request) {
		cookie, err := r.Cookie("user")
		if err != nil {
			page(w, http.StatusForbidden, `<p id="text">Who are you?</p><form method="post" action="login"><input name="user"><button>Log in</button></form>`)
			return
		}
		w.Header().Set("Last-Modified", time.Now().UTC().AddDate(-1, 0, 0).Format(http.TimeFormat))
		page(w, http.StatusOK, `<p id="text">Hello, `+cookie.Value+`</p>`)
	})
	return mux
}

func TestClientChromium(t *testing.T) {
	s := startSite(t, 2, "", browserSite())
	tabs := []context.Context{s.nodes[0].browser(t), s.nodes[1].browser(t)}

	for _, scheme := range []string{"http", "https"} {
		t.Run(scheme, func(t *testing.T) {
			base := scheme + "://" + siteName + "/" + scheme
			wantScript := func(tab context.Context, script, want string) {
				t.Helper()
				if got, err := chromedp.Run(tab, chromedp.Evaluate[string](script, chromedp.EvalAwaitPromise)); err != nil || got != want {
					t.Fatalf("%s: %q, %v; want %q", script, got, err, want)
				}
			}
			for _, tab := range tabs {
				must(t, chromedp.Do(tab, chromedp.Navigate(base+"/page")))
				wantScript(tab, "text.textContent", "loaded over "+scheme+":")
				wantScript(tab, `performance.getEntriesByType("navigation")[0].nextHopProtocol`, map[string]string{"http": "http/1.1", "https": "h2"}[scheme])
				s.wantGets(t, 1, "/"+scheme+"/page", "/"+scheme+"/script.js")
				wantScript(tab, fmt.Sprintf(`new Promise(resolve => {
					const socket = new WebSocket(%q);
					socket.onopen = () => socket.send("ping");
					socket.onmessage = event => { resolve(event.data); socket.close(); };
					socket.onclose = event => resolve("closed with " + event.code);
				})`, strings.Replace(base, "http", "ws", 1)+"/echo"), "ping")
			}

			users, cookies := []string{"alice", "bob"}, []string{"visitor=first", ""}
			for i, tab := range tabs {
				must(t, chromedp.Do(tab, chromedp.Navigate(base+"/account")))
				wantScript(tab, "text.textContent", "Who are you?")
				wantScript(tab, "document.cookie", cookies[i])
				must(t, chromedp.Do(tab, chromedp.SendKeys(chromedp.CSS("input"), users[i])))
				_, err := chromedp.RunResponse(tab, chromedp.Click(chromedp.CSS("button")))
				must(t, err)
				wantScript(tab, "text.textContent", "Hello, "+users[i])
			}
			for _, n := range s.nodes {
				if got := n.curl(t, "--include", base+"/account"); !strings.Contains(got, "Who are you?") || strings.Contains(strings.ToLower(got), "set-cookie") {
					t.Errorf("a stranger got:\n%s", got)
				}
			}
		})
	}
}
