package doctor

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/remedy"
	"github.com/pcache/pcache/internal/rules"
)

const (
	maxRedirects = 5
	// continued starts a further line of a Mend, under its first.
	continued = "\n                  "
)

// trial is what became of one request through a temporary node.
type trial struct {
	url *url.URL
	// reason is empty if the response is stored.
	reason string
	status int
	// bytes is only a lower bound if atLeast is set.
	bytes     int64
	atLeast   bool
	strongTag bool
	// location is where a redirect leads.
	location *url.URL
}

func (t trial) size() string {
	if t.atLeast {
		return "at least " + size(t.bytes)
	}
	return size(t.bytes)
}

// checkURLIsCached says whether these settings cache the user's --url, and if not, which would.
// It uses a temporary node, because the running one would go on downloading after the doctor has hung up.
func (e *exam) checkURLIsCached(ctx context.Context) (findings []Finding) {
	if !e.reached.Load() {
		return nil
	}
	last := e.throughTemporary(e.Node, func(r route) Finding {
		first, file, err := e.tryChain(ctx, r)
		if err != nil {
			return warn("cannot tell whether it is cached: %v", cause(err)).mend("see whether the URL works twice, and where it redirects")
		}
		found := e.judge(first, file)
		if !e.tunnels(e.URL) {
			return found
		}
		// The trial shows what would happen once the host is intercepted.
		tunnel := e.notCached(file, tunnelTo(e.URL))
		if found.Verdict == OK || settingOf(found) == settingOf(tunnel) {
			return tunnel
		}
		findings, found.Text = append(findings, tunnel), "even then, "+found.Text
		return found
	})
	return append(findings, last)
}

func (e *exam) tunnels(target *url.URL) bool {
	return target.Scheme == "https" && !e.Node.Rules.Intercepts(target.Hostname())
}

func tunnelTo(target *url.URL) remedy.Case {
	return remedy.Case{Reason: "tunnel", Method: http.MethodConnect, URL: net.JoinHostPort(target.Hostname(), cmp.Or(target.Port(), "443"))}
}

// tryChain asks for the URL, and follows its redirects as a client would.
func (e *exam) tryChain(ctx context.Context, r route) (first, file trial, err error) {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	first, err = e.try(ctx, r, e.URL)
	file = first
	for hops := 0; err == nil && file.location != nil; hops++ {
		if hops == maxRedirects {
			return first, file, errors.New("it redirects too often")
		}
		file, err = e.try(ctx, r, file.location)
	}
	if err == nil && file.status >= http.StatusBadRequest {
		err = errors.New("it ends in " + cmp.Or(http.StatusText(file.status), "an error"))
	}
	return first, file, err
}

// try reads a body only if its length is not stated, and then only until it has proved large.
func (e *exam) try(ctx context.Context, r route, target *url.URL) (trial, error) {
	t := trial{url: target}
	resp, err := r.ask(ctx, target, http.Header{}, func(resp *http.Response) (err error) {
		if t.bytes = resp.ContentLength; t.bytes < 0 {
			t.bytes, err = io.Copy(io.Discard, io.LimitReader(resp.Body, journal.LargeBytes))
			t.atLeast = t.bytes == journal.LargeBytes
		}
		return err
	})
	if err != nil {
		return t, err
	}
	t.status, t.reason, t.strongTag = resp.StatusCode, whyNotStored(resp.Header), strings.HasPrefix(resp.Header.Get("Etag"), `"`)
	if t.status/100 == 3 {
		t.location, _ = resp.Location() // without one, the response is final
	}
	if t.reason == "no-room" && e.fits(t) {
		t.reason = "" // only the temporary node's store is too small
	}
	canonical, _ := httpcache.CanonicalURL(target.String()) // the node has accepted it
	rule := e.Node.Rules.Match(canonical)
	if anyLinkHits := rule.IgnoreQuery && (t.strongTag || rule.Digest != nil); t.reason == "" && journal.IsSigned(canonical) && !anyLinkHits {
		t.reason = journal.SignedLink
	}
	return t, nil
}

// whyNotStored reads the last member of Cache-Status, which is the nearest node's.
func whyNotStored(header http.Header) string {
	members := strings.Join(header.Values("Cache-Status"), ",")
	own := members[strings.LastIndexByte(members, ',')+1:]
	if _, detail, has := strings.Cut(own, "; detail="); has && !strings.Contains(own, "; stored") && detail != "approved" {
		return detail
	}
	return ""
}

func (e *exam) settings() remedy.Settings {
	return remedy.Settings{Rules: e.Node.Rules, Memory: e.Node.Memory, Disk: e.Node.Disk}
}

// fits reports whether the real store would take a file, with the help of the running node's peers if it is stored in pieces.
func (e *exam) fits(t trial) bool {
	nodes := int64(1)
	if t.strongTag && e.running != nil {
		nodes += int64(e.running.Peers)
	}
	return e.settings().Fits(t.bytes / nodes)
}

// judge takes the URL's own host to be intercepted. file is where first's redirects end, or else first itself.
func (e *exam) judge(first, file trial) Finding {
	c := remedy.Case{Reason: file.reason, Method: http.MethodGet, URL: file.url.String(), Signed: journal.IsSigned(file.url.String())}
	tunnelled := e.tunnels(file.url) && file.url.Hostname() != first.url.Hostname()
	switch {
	case first.location != nil && (c.WantsRule() || tunnelled) && rules.PresetOf(file.url.Hostname()) == "":
		// One rule for the URL that the user knows is simpler than one for each host that it may lead to.
		c.Reason, c.URL, c.Signed = "redirect", first.url.String(), false
	case tunnelled:
		c = tunnelTo(file.url)
	}
	if c.Reason == "" {
		return ok("the response, of %s, is cached with these settings", file.size())
	}
	return e.notCached(file, c)
}

func (e *exam) notCached(file trial, c remedy.Case) Finding {
	if file.bytes < journal.LargeBytes {
		return ok("the response is not cached (%s), but has only %s", c.Reason, file.size())
	}
	c.Bytes, c.HidePath = file.bytes, true // any part of a URL but its host may hold a credential
	r := remedy.For(c, e.settings())
	lines := strings.TrimSpace(r.Advice + "\n" + r.Setting + "\n" + r.Warning)
	return warn("the response, of %s, is not cached (%s). %s", file.size(), c.Reason, remedy.Explain(c.Reason)).
		mend("%s", strings.ReplaceAll(lines, "\n", continued))
}

// settingOf returns a finding's Mend without its first line, the advice.
func settingOf(f Finding) string {
	_, setting, _ := strings.Cut(f.Mend, continued)
	return setting
}
