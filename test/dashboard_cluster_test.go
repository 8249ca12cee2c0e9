//go:build clients

package test

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/replicate"
)

// rows returns a table's rows, with " | " between their cells.
func (d dashboardTab) rows(selector string) []string {
	d.t.Helper()
	return strings.Split(d.evaluate(fmt.Sprintf(
		`[...document.querySelectorAll(%q)].map(row => [...row.cells].map(cell => cell.textContent).join(" | ")).join("\n")`, selector+" tbody tr")), "\n")
}

func (d dashboardTab) expectRows(selector string, want ...string) {
	d.t.Helper()
	if got := d.rows(selector); !slices.Equal(got, want) {
		d.t.Errorf("%s has the rows %q, want %q", selector, got, want)
	}
}

func (d dashboardTab) search(text, prefix string) {
	d.t.Helper()
	d.evaluate(fmt.Sprintf(`(document.querySelector("#search-text").value = %q, document.querySelector("#search-prefix").value = %q)`, text, prefix))
	d.do(chromedp.Click("#search button"))
}

func TestDashboardShowsTheCluster(t *testing.T) {
	const markup = `"><img/src=x>`
	internet := nodetest.StartInternet(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Host != "mail.test" {
			nodetest.Sized()(w, r)
			return
		}
		w.Header().Set("Cache-Control", "no-store")
		_, _ = io.WriteString(w, strings.Repeat("x", 100_000))
	}))
	c := nodetest.StartCluster(t, 3, internet.Reached, func(cfg *node.Config) { cfg.Policy, cfg.Version = replicate.Off, "v9"+markup })
	n, other, silent := c.Nodes[0], c.Nodes[1], c.Nodes[2]

	hostile := "http://files.test/" + strings.Repeat("long", 40) + "/1000000?a=" + markup
	for _, member := range c.Nodes {
		member.Get(hostile)
	}
	const packages = 100 // more than the page asks for at once
	for i := range packages {
		other.Get(fmt.Sprintf("http://packages.test/pool/%d/1000", i))
	}
	other.Get("http://packages.test/pool/0/1000")
	other.Get("http://files.test/signed/10?token=hush")
	other.Get("http://mail.test/hush")
	if got := n.Warm("http://files.test/pinned/5000", "", true); got.Result == nil {
		t.Fatalf("pinning: %+v", got)
	}
	tunnelled := nodetest.Through(other.ProxyAddr().String())
	tunnelled.Transport.(*http.Transport).TLSClientConfig = &tls.Config{RootCAs: other.Config.OriginRoots}
	_, err := fetch(tunnelled, "https://secure.test/hush/300000")
	must(t, err)
	tunnelled.CloseIdleConnections()
	nodetest.Eventually(t, "all is counted", func() bool {
		traffic := n.Traffic()
		return traffic.SavedBytes == 2_001_000 && len(traffic.Uncached) == 2
	})

	d := dashboardTab{t, startBrowser(t)}
	console := chromedp.Console(d.ctx)
	d.do(chromedp.Navigate("http://"+n.AdminAddr().String()), chromedp.Click("#cluster-link"))
	d.await("#uplink-saved", "2 MB")
	d.await("#uplink-used", "1.5 MB")
	d.await("#held + dd", "kB pinned")
	d.await("#member-count", "3")
	d.expectRows("#by-host", "files.test | 2 MB | 4", "packages.test | 1 kB | 101")
	d.expectRows("#by-file", strings.TrimPrefix(hostile, "http://")+" | 2 MB | 2", "packages.test/pool/0/1000 | 1 kB | 1")
	d.await("#uncached-hosts > :first-child .url", "secure.test:443")
	d.await("#uncached-hosts > :first-child pre", "--intercept secure.test")
	d.await("#uncached-hosts > :last-child", "mail.test100 kBno-store")
	machine, err := os.Hostname()
	must(t, err)
	for _, member := range c.Nodes {
		start := fmt.Sprintf("%s | %s | v9%s | 10 | ", machine, member.Status().Addresses[0], markup)
		served := map[*nodetest.Node]string{n: " | 1 MB | ", other: " | 1.5 MB | ", silent: " | 1 MB | "}[member]
		if rows := d.rows("#roster"); !slices.ContainsFunc(rows, func(row string) bool { return strings.HasPrefix(row, start) && strings.Contains(row, "B"+served) }) {
			t.Errorf("the members are %q, want one like %q that served %q", rows, start, served)
		}
	}

	d.await("#search-state", "1–15 of at least")
	d.search("", "packages.test/")
	seen := map[string]bool{}
	for first := 1; first <= packages; first += 15 {
		if first > 1 {
			d.do(chromedp.Click("#next"))
		}
		d.await("#search-state", fmt.Sprintf("%d–%d of", first, min(first+14, packages)))
		for _, row := range d.rows("#found") {
			seen[row] = true
		}
	}
	if len(seen) != packages {
		t.Errorf("the pages have %d different rows, want %d", len(seen), packages)
	}
	d.expect(`document.querySelector("#next").disabled`)
	d.do(chromedp.Click("#previous"))
	d.await("#search-state", "76–90 of 100")
	d.search("absent", "")
	d.await("#search-state", "Nothing stored matches")
	d.search("PINNED", "")
	d.await("#search-state", "1–1 of 1")
	d.await("#found td:nth-child(2)", "5 kB")
	d.await("#found td:nth-child(4)", "pinned")
	d.search("<img", "")
	d.await("#found", markup)
	d.expectRows("#found", hostile+" | 1 MB | 3 | –")
	d.search("", "files.test/")
	d.await("#found", "redacted")

	d.expect(`!document.querySelector("main img")`, `!document.body.innerHTML.includes("hush")`,
		`!document.querySelector("#cluster-missing").checkVisibility()`, `!document.querySelector("#node-view").checkVisibility()`)
	d.expectToFitAPhone()

	address := silent.Status().Addresses[0]
	c.Links.Silence(silent)
	d.do(chromedp.Reload())
	d.await("#cluster-missing", address)
	d.await("#cluster-missing", "Did not answer")
	d.await("#member-count + dd", "1 did not answer")
	d.await("#roster", "no answer")
	d.await("#search-missing", address)
	d.expectToFitAPhone()

	d.do(chromedp.Click("#node-link"))
	d.await("#sources", "This node")
	d.expectQuiet(console)

	// The browser logs a refusal, so this comes last.
	d.do(chromedp.Click("#cluster-link"))
	d.await("#search", "Search")
	d.search("", "files.test/*")
	d.await("#search-state", "no wildcard")
}

func TestDashboardShowsTheClusterToAnotherMachine(t *testing.T) {
	const token = "sésame€"
	const emptyPages = 10 // more than one click follows
	n, origin := nodetest.Start(t), nodetest.StartOrigin(t, nodetest.Fresh())
	n.Get(origin.URL + "/rare")

	var mu sync.Mutex
	var polls []time.Time
	// The node asks no token of loopback, and has empty pages only when it is very full, so the relay acts both.
	remote := relayTo(t, n, func(w http.ResponseWriter, r *http.Request) bool {
		route := strings.TrimPrefix(r.URL.Path, "/api/v1/")
		from, _ := strconv.ParseUint(r.FormValue("from"), 16, 64) // a route with no pages has none
		switch {
		case route != "traffic" && route != "members" && route != "objects":
		case r.Header.Get("Authorization") != "Bearer "+token:
			w.Header().Set("WWW-Authenticate", "Bearer")
			w.WriteHeader(http.StatusUnauthorized)
			return true
		case route == "objects" && from < emptyPages:
			_ = json.NewEncoder(w).Encode(admin.Objects{Objects: []admin.Listed{}, Paged: admin.Paged{Next: strconv.FormatUint(from+1, 16), Missing: []admin.Missing{}}})
			return true
		case route == "traffic":
			mu.Lock()
			defer mu.Unlock()
			polls = append(polls, time.Now())
		}
		return false
	})

	d := dashboardTab{t, startBrowser(t)}
	d.do(chromedp.Navigate(remote + "/#/cluster"))
	d.await("#unlock", "needs the admin token")
	d.expect(`document.querySelector("#trouble").hidden`)
	d.expectToFitAPhone()
	d.do(chromedp.KeyEvent("barley" + kb.Enter))
	d.await("#unlock-failure", "That is not")
	d.do(chromedp.KeyEvent(token + kb.Enter))
	d.await("#member-count", "1")

	d.await("#search-state", "searched so far")
	d.do(chromedp.Click("#next"))
	d.await("#found", "/rare")

	for range 2 {
		d.do(chromedp.Click("#node-link"))
		d.await("#cluster", "1 node")
		d.do(chromedp.Click("#cluster-link"), chromedp.Click("#pause"), chromedp.Click("#pause"))
		d.await("#member-count", "1")
	}
	mu.Lock()
	for i := 1; i < len(polls); i++ {
		if gap := polls[i].Sub(polls[i-1]); gap < 10*time.Second {
			t.Errorf("the cluster was asked again after %v", gap)
		}
	}
	mu.Unlock()

	d.do(chromedp.Reload())
	d.await("#member-count", "1")
	d.expect(`localStorage.length === 0 && document.cookie === ""`)
	d.do(chromedp.Click("#forget"))
	d.await("#unlock", "needs the admin token")
	d.expect(`sessionStorage.length === 0`, `!document.querySelector("#cluster-panels").checkVisibility()`)
}
