//go:build clients

package test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
)

// dashboardTab is a browser that shows a dashboard.
type dashboardTab struct {
	t   *testing.T
	ctx context.Context
}

func (d dashboardTab) do(steps ...chromedp.Action[chromedp.Void]) {
	d.t.Helper()
	must(d.t, chromedp.Do(d.ctx, steps...))
}

func (d dashboardTab) evaluate(expression string) string {
	d.t.Helper()
	value, err := chromedp.Run(d.ctx, chromedp.Evaluate[string]("String("+expression+")"))
	must(d.t, err)
	return value
}

// await waits until an element is visible and holds a text.
func (d dashboardTab) await(selector, text string) {
	d.t.Helper()
	nodetest.Eventually(d.t, fmt.Sprintf("%s shows %q", selector, text), func() bool {
		return strings.Contains(d.evaluate(fmt.Sprintf("(e => e?.checkVisibility() ? e.textContent : '')(document.querySelector(%q))", selector)), text)
	})
}

// expect checks that some JavaScript expressions are true.
func (d dashboardTab) expect(claims ...string) {
	d.t.Helper()
	for _, claim := range claims {
		if d.evaluate(claim) != "true" {
			d.t.Errorf("it is not so that %s", claim)
		}
	}
}

func (d dashboardTab) expectToFitAPhone() {
	d.t.Helper()
	d.do(chromedp.EmulateViewport(360, 740))
	d.expect("document.documentElement.scrollWidth <= innerWidth", `[...document.querySelectorAll(".scrolling")].every(e => e.scrollWidth <= e.clientWidth)`)
}

// expectQuiet checks that the console has had no error, such as a breach of the page's policy.
func (d dashboardTab) expectQuiet(console iter.Seq2[chromedp.ConsoleMessage, error]) {
	d.t.Helper()
	d.evaluate(`console.log("the end")`)
	for message, err := range console {
		must(d.t, err)
		if message.Text == "the end" {
			break
		}
		if message.Type != "debug" {
			d.t.Errorf("the console has: %v", message)
		}
	}
}

// relayTo stands between a browser and a node's admin port. It passes on the requests that answer reports false for.
func relayTo(t *testing.T, n *nodetest.Node, answer func(http.ResponseWriter, *http.Request) bool) string {
	relay := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: n.AdminAddr().String()})
	relay.Transport = &http.Transport{DisableKeepAlives: true}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !answer(w, r) {
			relay.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func TestDashboard(t *testing.T) {
	// With long intervals an object stays in demand, however slow the browser is.
	c := nodetest.StartCluster(t, 2, func(cfg *node.Config) { cfg.Interval = 10 * time.Second })
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		if strings.HasPrefix(r.URL.Path, "/inbox") {
			w.Header().Set("Cache-Control", "private")
		}
		_, _ = io.WriteString(w, strings.Repeat("x", 1000))
	})
	const markup = `"><img/src=x>`
	hostile := origin.URL + "/pkg.deb?a=" + markup
	n := c.Nearest(hostile)[0]
	d := dashboardTab{t, startBrowser(t)}
	console := chromedp.Console(d.ctx)

	d.do(chromedp.Navigate("http://" + n.AdminAddr().String()))
	d.await("#welcome", "http://"+n.ProxyAddr().String())
	d.await("#cluster", "2 nodes")
	d.await("#hottest", "Nothing is in demand")

	for range 9 {
		n.Get(hostile)
	}
	n.Get(origin.URL + "/inbox?session=hush")
	d.await("#hit-ratio", "80%")
	d.await("#saved", "8 kB")
	d.await("#ratio-summary", "80%")
	d.await("#uncached", "meant for one user")
	d.await("#hottest", markup)
	d.expect(
		`document.querySelector("#welcome").hidden`,
		`!document.querySelector("main img")`,
		`!document.body.innerHTML.includes("hush")`,
		`document.querySelector("#bandwidth-chart .mark") !== null`,
		`document.querySelectorAll("#ring .member").length === 2`,
	)

	// A panel that holds the focus is left alone, so the button stays until the key comes.
	d.evaluate(`document.querySelector("#hottest button").focus()`)
	d.do(chromedp.KeyEvent(kb.Enter))
	d.await("#answer", markup+" is on ")
	d.await("#answer", fmt.Sprintf("v%d", n.Object(hostile).Version))
	d.do(chromedp.Click("#purge"))
	d.await("#answer", "2 nodes confirmed")
	if role := n.Object(hostile).Role; role != "none" {
		t.Errorf("after the purge the role is %s", role)
	}
	d.do(chromedp.Click("#locate"))
	d.await("#answer", "No node holds")

	d.expectToFitAPhone()
	d.expectQuiet(console)

	n.Stop()
	d.await("#trouble", "not answering")
}

func TestDashboardOnLargeFiles(t *testing.T) {
	c := nodetest.StartCluster(t, 2)
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Etag", `"1"`)
		w.Header().Set("Cache-Control", "private")
		if r.URL.Path == "/model.bin" {
			w.Header().Set("Cache-Control", "max-age=3600")
		}
		http.ServeContent(w, r, "file.bin", time.Time{}, bytes.NewReader(make([]byte, 8<<20)))
	})
	n := c.Nodes[0]
	const markup = `"><img/src=x>`
	// Go's client would escape the path.
	conn := n.Dial()
	_, err := fmt.Fprintf(conn, "GET %s/exports/%s/%s.zip?session=hush HTTP/1.0\r\n\r\n", origin.URL, markup, strings.Repeat("long", 30))
	must(t, err)
	_, err = io.Copy(io.Discard, conn)
	must(t, err)
	n.Get(origin.URL+"/model.bin", "Range: bytes=0-99")

	d := dashboardTab{t, startBrowser(t)}
	d.do(chromedp.Navigate("http://" + n.AdminAddr().String()))
	d.await("#large .url", markup)
	d.await("#large .size", "8.4 MB")
	d.await("#large pre", "override-private = true")
	d.await("#large .warning", "Never use it for anything personal")
	if d.evaluate(`!document.querySelector("main img") && !document.body.innerHTML.includes("hush")`) != "true" {
		t.Error("the page shows a URL's markup or its query")
	}

	nodetest.Eventually(t, "the first piece is stored", func() bool {
		pieces := n.Locate(origin.URL + "/model.bin").Pieces
		return pieces != nil && pieces.HeldBytes > 0
	})
	d.do(chromedp.SendKeys("#url", origin.URL+"/model.bin"), chromedp.Click("#locate"))
	d.await("#answer", "The cluster has 2.1 MB of 8.4 MB, or 25%")
	d.await("#answer table:last-child td:last-child", "2.1 MB")

	d.expectToFitAPhone()
}

func TestDashboardAsksForTheToken(t *testing.T) {
	n := nodetest.Start(t)
	// The node asks no token of loopback, so this answers as it does to another machine.
	remote := relayTo(t, n, func(w http.ResponseWriter, r *http.Request) bool {
		refused := r.Method == http.MethodDelete && r.Header.Get("Authorization") != "Bearer sesame"
		if refused {
			w.Header().Set("WWW-Authenticate", "Bearer")
			w.WriteHeader(http.StatusUnauthorized)
		}
		return refused
	})

	d := dashboardTab{t, startBrowser(t)}
	d.do(chromedp.Navigate(remote))
	d.await("#cluster", "1 node")
	d.do(chromedp.SendKeys("#url", "http://127.0.0.1/a"), chromedp.Click("#purge"))
	d.await("#answer", "enter the node's --admin-token")
	d.do(chromedp.KeyEvent("ses" + kb.Enter))
	d.await("#answer", "That is not")
	d.do(chromedp.KeyEvent("ame" + kb.Enter))
	d.await("#answer", "1 node confirmed")
}

func TestPACFileAnswers(t *testing.T) {
	n := nodetest.Start(t)
	script, err := fetch(&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}, "http://"+n.AdminAddr().String()+"/proxy.pac")
	must(t, err)
	d := dashboardTab{t, startBrowser(t)}
	proxied := "PROXY " + n.ProxyAddr().String() + "; DIRECT"
	for host, want := range map[string]string{
		"localhost": "DIRECT", "app.LOCALHOST": "DIRECT", "127.0.0.1": "DIRECT", "127.9.8.7": "DIRECT", "::1": "DIRECT", "[::1]": "DIRECT",
		"example.org": proxied, "notlocalhost": proxied, "localhost.example": proxied, "127.0.0.1.example": proxied, "2001:db8::1": proxied,
	} {
		if got := d.evaluate(fmt.Sprintf("(%s)('', %q)", script, host)); got != want {
			t.Errorf("%s: got %q, want %q", host, got, want)
		}
	}
}
