package cache_test

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/replicate"
)

// step is one request of a scenario. Fields are "Name: value", joined by " | ".
type step struct {
	// ask is an optional method, and fields.
	ask string
	// origin is a status and fields, or "hang up". If it is empty the origin must not be asked.
	// The nth body that the origin sends is "body-n".
	origin string
	// sees is fields that the origin must get; an empty value, that it must not.
	sees string
	// want is the status, the body and fields. A value that ends in * is a prefix.
	want string
}

const (
	fresh = "Cache-Control: max-age=3600"
	// stale arrives 100 s past its lifetime.
	stale    = "Cache-Control: max-age=100 | Age: 200"
	modified = "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT"
	tagged   = `Etag: "a"`
)

func fields(parts ...string) string { return strings.Join(parts, " | ") }

// stores is a first request that the origin answers with a 200 and these fields.
func stores(with ...string) step { return step{origin: "200 | " + fields(with...), want: "200 body-1"} }

var (
	hits      = step{want: "200 body-1"}
	refetches = step{origin: "200", want: "200 body-2"}
)

var exchanges = map[string][]step{
	"9111 §3 private":                 {stores("Cache-Control: private, max-age=60"), refetches},
	"9111 §3 no-store":                {stores("Cache-Control: no-store, max-age=60"), refetches},
	"9111 §3 nothing to go by":        {stores("X: y"), refetches},
	"9111 §3 an error with lifetime":  {{origin: "404 | " + fresh, want: "404 body-1"}, {want: "404 body-1"}},
	"9111 §3 a redirect with none":    {{origin: "302 | Location: /b | " + modified, want: "302 body-1"}, refetches},
	"9111 §3 uncacheable, then not":   {stores("Cache-Control: no-store"), {origin: "200 | " + fresh, want: "200 body-2"}},
	"9111 §3.1 fields are kept":       {stores(fresh, "X-A: 1", "Connection: X-B", "X-B: 2"), {want: "200 body-1 | X-A: 1 | X-B:"}},
	"9111 §3.5 Authorization":         {{ask: "Authorization: a", origin: "200 | " + fresh, want: "200 body-1"}, refetches},
	"9111 §3.5 Authorization, public": {{ask: "Authorization: a", origin: "200 | Cache-Control: public, max-age=60", want: "200 body-1"}, hits},
	"9111 §3.5 the strangers' page is not validated for a member": {
		stores(fresh, modified), {ask: "Authorization: a", origin: "200", sees: "If-Modified-Since:", want: "200 body-2"}, hits},
	"9111 §7.3 Set-Cookie": {
		{origin: "200 | Cache-Control: public, max-age=60 | Set-Cookie: a=1", want: "200 body-1 | Set-Cookie: a=1"}, {want: "200 body-1 | Set-Cookie:"}},
	"9111 §7.3 Set-Cookie on a 304": {
		stores(stale, tagged), {origin: fields("304", fresh, "Set-Cookie: b=2"), want: "200 body-1 | Set-Cookie: b=2"}, {want: "200 body-1 | Set-Cookie:"}},

	"9111 §4.1 Vary": {
		{ask: "X-A: 1", origin: "200 | Vary: X-A | " + fresh, want: "200 body-1"},
		{ask: "X-A: 2", origin: "200 | Vary: X-A | " + fresh, want: "200 body-2"},
		{ask: "X-A: 1", want: "200 body-1"}, {ask: "X-A: 2", want: "200 body-2"}, {origin: "200", want: "200 body-3"}},
	"9111 §4.1 Vary: *": {stores(fresh, "Vary: *"), refetches},
	"9111 §4.1 Vary on encodings in any order": {
		{ask: "Accept-Encoding: gzip, br", origin: "200 | Vary: Accept-Encoding | " + fresh, want: "200 body-1"}, {ask: "Accept-Encoding: br,gzip", want: "200 body-1"}},
	"9111 §4.1 a 304 brings Vary": {
		stores(stale, tagged), {ask: "Accept: a/b", origin: "304 | Vary: Accept | " + fresh, want: "200 body-1"},
		{ask: "Accept: c/d", origin: "200 | Vary: Accept | " + fresh, sees: "If-None-Match:", want: "200 body-2"},
		{ask: "Accept: a/b", want: "200 body-1"}, {ask: "Accept: c/d", want: "200 body-2"}},

	"9111 §4.2.1 max-age":               {stores(fresh), hits, hits, hits},
	"9111 §4.2.1 s-maxage wins":         {stores("Cache-Control: max-age=60, s-maxage=0"), refetches},
	"9111 §4.2.1 Expires":               {stores("Expires: Fri, 01 Jan 2100 00:00:00 GMT"), hits},
	"9111 §5.3 an invalid Expires":      {stores("Expires: 0"), refetches},
	"9111 §4.2.2 heuristic":             {stores(modified), hits},
	"9111 §4.2.2 not for a cookie":      {stores(modified), {ask: "Cookie: a=1", origin: "200", want: "200 body-2"}, hits},
	"9111 §4.2.3 Age is carried on":     {stores(fresh, "Age: 1200"), {want: "200 body-1 | Age: 12*"}, {want: "200 body-1 | Age: 12*"}},
	"9111 §4.2.4 disconnected":          {stores(stale), {origin: "hang up", want: "200 body-1"}},
	"9111 §5.2.2.2 must-revalidate":     {stores("Cache-Control: max-age=100, must-revalidate | Age: 200"), {origin: "hang up", want: "504"}},
	"9111 §4.2.4 an error is an answer": {stores(stale), {origin: "503", want: "503 body-2"}},
	"5861 §4 stale-if-error":            {stores("Cache-Control: max-age=100, stale-if-error=500 | Age: 200"), {origin: "503", want: "200 body-1"}},
	"5861 §4 past its window":           {stores("Cache-Control: max-age=100, stale-if-error=50 | Age: 200"), {origin: "503", want: "503 body-2"}},

	"9111 §4.3.1 an expired copy is validated": {
		stores(stale, tagged), {origin: "304 | " + fresh, sees: `If-None-Match: "a"`, want: "200 body-1 | Content-Length: 6"}, hits},
	"9111 §4.3.1 the client's validator gives way": {
		stores(stale, tagged), {ask: `If-None-Match: "z"`, origin: "304 | " + fresh, sees: `If-None-Match: "a"`, want: "200 body-1"}},
	"9111 §4.3.1 with no copy the client's goes through": {{ask: `If-None-Match: "z"`, origin: "304", sees: `If-None-Match: "z"`, want: "304"}},
	"9111 §4.3.2 If-None-Match": {
		stores(fresh, tagged), {ask: `If-None-Match: "z", W/"a"`, want: "304 | " + tagged}, {ask: `If-None-Match: "z"`, want: "200 body-1"}},
	"9111 §4.3.2 If-Modified-Since": {
		stores(fresh, modified), {ask: "If-Modified-Since: Mon, 01 Jan 2024 00:00:00 GMT", want: "304"},
		{ask: "If-Modified-Since: Sun, 31 Dec 2023 00:00:00 GMT", want: "200 body-1"}},
	"9111 §4.3.2 the origin's own verdict stands": {
		{ask: "If-Modified-Since: Wed, 01 Jan 2025 00:00:00 GMT", origin: fields("200", fresh, modified), want: "200 body-1"}},
	"9111 §4.3.2 If-Match is the origin's to judge": {stores(fresh, tagged), {ask: `If-Match: "z"`, origin: "412", want: "412 body-2"}, hits},
	"9111 §4.3.4 a 304 updates fields": {
		stores(stale, tagged, "X-A: 1 | X-B: 1"), {origin: "304 | X-A: 2 | " + fresh, want: "200 body-1 | X-A: 2 | X-B: 1"}, {want: "200 body-1 | X-A: 2 | X-B: 1"}},
	"9111 §4.3.4 a 304 turns private": {stores(fresh, tagged), {ask: "Cache-Control: no-cache", origin: "304 | Cache-Control: private", want: "200 body-1"}, refetches},
	"9111 §4.3.5 HEAD":                {stores(fresh), {ask: "HEAD", want: "200 | Content-Length: 6"}},
	"9111 §4.3.5 HEAD stores no body": {{ask: "HEAD", origin: "200 | " + fresh, want: "200"}, refetches},
	"9111 §4.3.5 HEAD shows a change": {
		stores(fresh, tagged), {ask: "HEAD | Cache-Control: no-cache", origin: `200 | Etag: "b"`, want: "200"}, {origin: "200", want: "200 body-3"}},

	"9111 §4.4 an unsafe method": {stores(fresh), hits, hits, {ask: "PUT", origin: "204", want: "204"}, {origin: "200", want: "200 body-3"}},
	"9111 §4.4 one that fails":   {stores(fresh), {ask: "POST", origin: "500", want: "500 body-2"}, hits},

	"9111 §5.2.1.1 max-age":        {stores(fresh, "Age: 100"), {ask: "Cache-Control: max-age=500", want: "200 body-1"}, {ask: "Cache-Control: max-age=50", origin: "200", want: "200 body-2"}},
	"9111 §5.2.1.2 max-stale":      {stores(stale), {ask: "Cache-Control: max-stale=500", want: "200 body-1"}, {ask: "Cache-Control: max-stale=50", origin: "200", want: "200 body-2"}},
	"9111 §5.2.1.3 min-fresh":      {stores(fresh), {ask: "Cache-Control: min-fresh=4000", origin: "200", want: "200 body-2"}},
	"9111 §5.2.1.5 no-store":       {{ask: "Cache-Control: no-store", origin: "200 | " + fresh, want: "200 body-1"}, refetches},
	"9111 §5.2.1.7 only-if-cached": {{ask: "Cache-Control: only-if-cached", want: "504"}, stores(fresh), {ask: "Cache-Control: only-if-cached", want: "200 body-1"}},
	"9111 §5.2.1.4 a reload reaches the origin": {
		stores(fresh), {ask: "Cache-Control: no-cache", origin: "200 | " + fresh, want: "200 body-2"}, {want: "200 body-2"},
		{ask: "Cache-Control: max-age=0", origin: "200 | " + fresh, want: "200 body-3"}, {ask: "Pragma: no-cache", origin: "200 | " + fresh, want: "200 body-4"}},
	"9111 §5.2.1.4 a reload finds it gone": {stores(fresh), {ask: "Cache-Control: no-cache", origin: "404", want: "404 body-2"}, {origin: "404", want: "404 body-3"}},
	"9111 §5.2.2.4 no-cache":               {stores("Cache-Control: no-cache", tagged), {origin: "304", want: "200 body-1"}, {origin: "304", want: "200 body-1"}},

	"9110 §14.2 ranges of a stored body": {
		stores(fresh), {ask: "Range: bytes=1-3", want: "206 ody | Content-Range: bytes 1-3/6"}, {ask: "Range: bytes=-2", want: "206 -1"},
		{ask: "Range: bytes=4-99", want: "206 -1"}, {ask: "Range: bytes=6-", want: "416 | Content-Range: bytes */6"}, {ask: "Range: lines=1-2", want: "200 body-1"}},
	"9110 §13.1.5 If-Range": {
		stores(fresh, tagged), {ask: `Range: bytes=1-3 | If-Range: "a"`, want: "206 ody"}, {ask: `Range: bytes=1-3 | If-Range: "z"`, want: "200 body-1"}},
	"9110 §14.2 a part is not the whole": {
		{ask: "Range: bytes=0-5", origin: "206 | Content-Range: bytes 0-5/1000 | " + fresh, sees: "Range: bytes=0-5", want: "206 body-1"}, refetches},
	"9110 §14.2 unless it is": {
		{ask: "Range: bytes=0-", origin: "206 | Content-Range: bytes 0-5/6 | " + fresh, want: "206 body-1 | Content-Range: bytes 0-5/6"}, {want: "200 body-1 | Content-Range:"}},
	"9110 §14.2 the origin ignores a range": {{ask: "Range: bytes=1-3", origin: "200 | " + fresh, want: "206 ody"}, hits},
	"9110 §14.2 a range of an expired copy": {stores(stale, tagged), {ask: "Range: bytes=1-3", origin: "304 | " + fresh, sees: `If-None-Match: "a"`, want: "206 ody"}},
}

func split(text string) (first string, rest []string) {
	for part := range strings.SplitSeq(text, " | ") {
		if strings.Contains(part, ":") {
			rest = append(rest, part)
		} else {
			first = part
		}
	}
	return first, rest
}

func checkFields(t *testing.T, who string, header http.Header, want []string) {
	t.Helper()
	for _, field := range want {
		name, value, _ := strings.Cut(field, ":")
		prefix, open := strings.CutSuffix(strings.TrimSpace(value), "*")
		if got := header.Get(name); got != prefix && (!open || !strings.HasPrefix(got, prefix)) {
			t.Errorf("%s got %s: %q, want %q", who, name, got, value)
		}
	}
}

// play runs a scenario, sending each step through the node that pick returns.
func play(t *testing.T, steps []step, pick func(url string, i int) *nodetest.Node) {
	var mu sync.Mutex
	var current step
	bodies := 0
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		first, rest := split(current.origin)
		if first == "hang up" {
			panic(http.ErrAbortHandler)
		}
		status := http.StatusTeapot
		_, _ = fmt.Sscan(first, &status)
		// A node asks again for a range that has yet to reach the copy's holder.
		if status == http.StatusNotModified && r.Header.Get("Range") != "" && r.Header.Get("If-None-Match") == "" {
			status = http.StatusOK
		}
		if status != http.StatusNotModified {
			bodies++
		}
		nodetest.AddFields(w.Header(), rest...)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, fmt.Sprint("body-", bodies))
	})
	// A port may be used again, so the path keeps scenarios apart.
	url := fmt.Sprintf("%s/%x", origin.URL, t.Name())
	for i, s := range steps {
		mu.Lock()
		current = s
		mu.Unlock()
		before := origin.Count()
		method, asked := split(s.ask)
		got, err := pick(url, i).Try(cmp.Or(method, http.MethodGet), url, asked...)
		if err != nil {
			t.Fatalf("step %d: %v", i, err)
		}
		if got.Header.Get("Proxy-Status") != "" {
			got.Body = ""
		}
		want, wantFields := split(s.want)
		if summary := strings.TrimSpace(fmt.Sprint(got.Status, " ", got.Body)); summary != want {
			t.Fatalf("step %d: got %q (%s), want %q", i, summary, got.CacheStatus(), want)
		}
		checkFields(t, fmt.Sprintf("step %d: the client", i), got.Header, wantFields)
		if reached := origin.Count() > before; reached != (s.origin != "") || got.Status != http.StatusGatewayTimeout && got.Hit() == reached {
			t.Fatalf("step %d: the origin was asked %d times; %s", i, origin.Count()-before, got.CacheStatus())
		}
		if _, sees := split(s.sees); sees != nil {
			checkFields(t, fmt.Sprintf("step %d: the origin", i), origin.Requests()[before].Header, sees)
		}
	}
}

func noReplicas(cfg *node.Config) { cfg.Policy = replicate.Off }

func TestExchanges(t *testing.T) {
	alone := nodetest.Start(t)
	private := nodetest.Start(t, func(cfg *node.Config) { cfg.AllowOrigins, cfg.Disk = nil, 0 })
	keeping := nodetest.StartCluster(t, 3, noReplicas)
	passing := nodetest.StartCluster(t, 3, noReplicas, func(cfg *node.Config) { cfg.KeepLocal = false })
	for layout, pick := range map[string]func(url string, i int) *nodetest.Node{
		"one node":               func(string, int) *nodetest.Node { return alone },
		"private origin":         func(string, int) *nodetest.Node { return private },
		"cluster, home first":    func(url string, i int) *nodetest.Node { return keeping.Nearest(url)[i%3] },
		"cluster, home last":     func(url string, i int) *nodetest.Node { return keeping.Nearest(url)[2-i%3] },
		"cluster, no local copy": func(url string, i int) *nodetest.Node { return passing.Nearest(url)[1+i%2] },
	} {
		for name, steps := range exchanges {
			t.Run(layout+"/"+name, func(t *testing.T) { play(t, steps, pick) })
		}
	}
}
