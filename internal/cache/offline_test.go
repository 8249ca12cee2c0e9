package cache_test

import (
	"crypto/x509"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/rules"
)

func offline(limit time.Duration) nodetest.Option {
	return func(cfg *node.Config) { cfg.Offline = limit }
}

func TestOfflineAnswersWithTheLastCopy(t *testing.T) {
	t.Parallel()
	var failure atomic.Int32
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		switch status := int(failure.Load()); {
		case status < 0:
			panic(http.ErrAbortHandler)
		case status > 0:
			w.Header().Set("Cache-Control", "no-cache") // as CDNs' error pages say
			w.WriteHeader(status)
		default:
			nodetest.AddFields(w.Header(), r.Header["X-Answer-With"]...)
			if status, err := strconv.Atoi(r.Header.Get("X-Status")); err == nil {
				w.WriteHeader(status)
			} else if r.Header["If-None-Match"] != nil {
				w.WriteHeader(http.StatusNotModified)
			}
			_, _ = io.WriteString(w, "last")
		}
	})
	c := nodetest.StartCluster(t, 2, offline(time.Hour), nodetest.WithRules(t, nil,
		rules.Spec{Hosts: []string{"127.0.0.1"}, Path: "^/file", Lifetime: "1h", Approve: true}, rules.Spec{Hosts: []string{"127.0.0.1"}, Path: "^/index"}))
	const login, tagged = "Authorization: Bearer ann", `X-Answer-With: Etag: "1"`
	cases := []struct {
		path         string
		first, later []string
		answers      bool
	}{
		{"/index/plain", nil, nil, true},
		{"/index/reloaded", []string{tagged, "X-Answer-With: Cache-Control: max-age=60"}, []string{"Cache-Control: no-cache"}, true},
		{"/index/strict", []string{tagged, "X-Answer-With: Cache-Control: no-cache, must-revalidate"}, nil, true},
		{"/index/absent", []string{"X-Status: 404"}, nil, true},
		{"/index/portal", []string{"X-Status: 302", "X-Answer-With: Location: /login", "X-Answer-With: Cache-Control: no-cache"}, nil, false},
		{"/index/known", []string{tagged, `If-None-Match: "1"`}, nil, true},
		{"/index/old", []string{tagged, "X-Answer-With: Age: 4000"}, nil, false},
		{"/index/private", []string{"X-Answer-With: Cache-Control: private"}, nil, false},
		{"/index/anns", []string{tagged, login}, []string{login}, false},
		{"/index/for-strangers", []string{tagged}, []string{login}, false},
		{"/file/public", nil, []string{login}, true},
		{"/file/anns", []string{login}, []string{login}, false},
		{"/file/anns-for-another", []string{login}, nil, false},
		{"/no-rule", []string{tagged}, nil, false},
	}
	for _, test := range cases {
		c.Nodes[0].Get(origin.URL+test.path, test.first...)
	}
	for _, status := range []int32{503, 403, 429, 526, 522, -1} { // none may cost the later ones their copy
		down := status == 503 || status == 522 || status < 0
		failure.Store(status)
		for _, test := range cases {
			got := c.Nodes[1].Get(origin.URL+test.path, test.later...)
			if want := down && test.answers; (got.Body == "last") != want || strings.Contains(got.CacheStatus(), "detail=offline") != want {
				t.Errorf("%s, when the origin gives %d: %d %.20q, %s", test.path, status, got.Status, got.Body, got.CacheStatus())
			}
		}
	}
	failure.Store(-1)
	if c.Nodes[1].Change(offline(0)); c.Nodes[1].Get(origin.URL+cases[0].path).Status != http.StatusBadGateway {
		t.Error("the last copy answers without --offline")
	}
}

func TestABadCertificateIsNotOffline(t *testing.T) {
	t.Parallel()
	origin := nodetest.StartSecureOrigin(t, false, nodetest.Fresh())
	n := nodetest.Start(t, offline(time.Hour), origin.Trusted, nodetest.WithRules(t, []string{"127.0.0.1"}, rules.Spec{Hosts: []string{"127.0.0.1"}, Revalidate: true}))
	if got := n.Trust(n.TLS(), false).Get(origin.URL + "/a"); !strings.Contains(got.CacheStatus(), "stored") {
		t.Fatal(got.CacheStatus())
	}
	n = n.Restart(func(cfg *node.Config) { cfg.OriginRoots = x509.NewCertPool() })
	if got := n.Trust(n.TLS(), false).Get(origin.URL + "/a"); got.Status != http.StatusBadGateway {
		t.Errorf("%d, %s", got.Status, got.CacheStatus())
	}
}

func TestAHangingOriginIsWaitedForOnce(t *testing.T) {
	t.Parallel()
	var hangs atomic.Bool
	var waitedFor atomic.Int32
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if !hangs.Load() {
			_, _ = io.WriteString(w, r.URL.Path)
			return
		}
		waitedFor.Add(1)
		<-r.Context().Done()
	})
	n := nodetest.Start(t, offline(time.Hour), nodetest.WithRules(t, nil, rules.Spec{Hosts: []string{"127.0.0.1"}}))
	for _, down := range []bool{false, true} {
		hangs.Store(down)
		for _, path := range []string{"/a", "/b", "/a"} {
			if got := n.Get(origin.URL + path); got.Body != path || strings.Contains(got.CacheStatus(), "offline") != down {
				t.Errorf("%s: %q, %s", path, got.Body, got.CacheStatus())
			}
		}
	}
	if hangs.Store(false); waitedFor.Load() != 1 {
		t.Errorf("%d requests waited for the origin", waitedFor.Load())
	}
	nodetest.Eventually(t, "the origin is asked again", func() bool { return !strings.Contains(n.Get(origin.URL+"/a").CacheStatus(), "offline") })
}

func TestASlowOriginStillRenewsItsLastCopy(t *testing.T) {
	t.Parallel()
	var requests atomic.Int32
	answer := make(chan struct{})
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
		switch requests.Add(1) {
		case 1:
			_, _ = io.WriteString(w, "old")
		case 2:
			<-answer
			_, _ = io.WriteString(w, "new")
		default:
			w.WriteHeader(http.StatusBadGateway)
		}
	})
	n := nodetest.Start(t, offline(time.Hour), nodetest.WithRules(t, nil, rules.Spec{Hosts: []string{"127.0.0.1"}}))
	n.Get(origin.URL)
	if got := n.Get(origin.URL); got.Body != "old" {
		t.Errorf("%q, %s", got.Body, got.CacheStatus())
	}
	close(answer)
	nodetest.Eventually(t, "the late answer is the last copy", func() bool { return n.Get(origin.URL).Body == "new" })
}

func TestOfflineKeepsRedirectsAndOutlastsAHandshake(t *testing.T) {
	t.Parallel()
	internet := nodetest.StartInternet(t, http.RedirectHandler("/elsewhere", http.StatusFound))
	n := nodetest.Start(t, offline(time.Hour), internet.Reached, nodetest.WithRules(t, []string{"a.example"}, rules.Spec{Hosts: []string{"a.example"}}))
	client := n.Trust(n.TLS(), false)
	client.Get("https://a.example/index")
	internet.Stop()
	if got := client.Get("https://a.example/index"); got.Header.Get("Location") != "/elsewhere" || !strings.Contains(got.CacheStatus(), "detail=offline") {
		t.Errorf("%d %q, %s", got.Status, got.Body, got.CacheStatus())
	}
}

// apt reloads each index, and fails unless they are all of one release.
func TestOfflinePrefersTheNewestCopy(t *testing.T) {
	t.Parallel()
	var release atomic.Int32
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
		if release.Load() < 0 {
			panic(http.ErrAbortHandler)
		}
		w.Header().Set("Cache-Control", "max-age=600")
		_, _ = io.WriteString(w, strconv.Itoa(int(release.Add(1))))
	})
	c := nodetest.StartCluster(t, 2, offline(time.Hour), nodetest.WithRules(t, nil, rules.Spec{Hosts: []string{"127.0.0.1"}}))
	const reload = "Cache-Control: max-age=0"
	url := origin.URL + "/index"
	nodes := c.Nearest(url)
	nodes[1].Get(url, reload)
	nodes[0].Get(url, reload)
	release.Store(-1)
	if got := nodes[1].Get(url, reload); got.Body != "2" {
		t.Errorf("%q, %s", got.Body, got.CacheStatus())
	}
}
