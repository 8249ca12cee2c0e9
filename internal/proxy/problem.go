package proxy

import (
	"errors"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/openfiles"
	"github.com/pcache/pcache/internal/origin"
)

// maxQuoted is how much of an explanation a page shows.
const maxQuoted = 1024

// problem is a response of the proxy's own.
type problem struct {
	status int
	// kind is an error type of Proxy-Status (RFC 9209).
	kind    string
	explain string
	// setting names what an operator could change to allow the request, if anything.
	setting string
}

func denied(status int, explain string) *problem {
	return &problem{status: status, kind: "http_request_error", explain: explain}
}

func forbidden(setting, explain string) *problem {
	return &problem{http.StatusForbidden, "http_request_denied", explain, setting}
}

func overLimit(setting, explain string) *problem {
	return &problem{http.StatusServiceUnavailable, "connection_limit_reached", explain, setting}
}

func tooManyFiles() *problem {
	return overLimit("ulimit -n", fmt.Sprintf(
		"The proxy has too many open files for its limit of %d. Raise that with ulimit -n, or with LimitNOFILE under systemd.", openfiles.Limit()))
}

func badGateway(kind, explain string) *problem {
	return &problem{status: http.StatusBadGateway, kind: kind, explain: explain}
}

// problemOf explains why host gave no response.
func problemOf(err error, host string) *problem {
	if errors.Is(err, cache.ErrNotCached) {
		return &problem{status: http.StatusGatewayTimeout, kind: "proxy_internal_response", explain: "Nothing suitable is stored, and the request says only-if-cached."}
	}
	failed, ok := errors.AsType[*origin.Error](err)
	if !ok {
		return badGateway("http_response_incomplete", fmt.Sprintf("No response could be had from %s: %v.", host, err))
	}
	status, format, setting := http.StatusBadGateway, "The response of %s is not valid HTTP", ""
	switch failed.Failure {
	case origin.FailureOpenFiles:
		return tooManyFiles()
	case origin.FailureClientCertificate:
		return badGateway(string(failed.Failure), fmt.Sprintf(
			"%s needs a client certificate, which cannot pass through interception. Try again: for the next ten minutes, new connections to it are tunnelled.", host))
	case origin.FailureDNS:
		format = "The DNS lookup of %s failed"
	case origin.FailureRefused:
		format = "%s refused the connection"
	case origin.FailureUnreachable:
		format = "There is no route to %s"
	case origin.FailureTimeout:
		status, format = http.StatusGatewayTimeout, "Connecting to %s ended in a timeout"
	case origin.FailureSilent:
		status, format = http.StatusGatewayTimeout, "Waiting for %s to answer ended in a timeout"
	case origin.FailureClosed:
		format = "%s closed the connection without a response"
	case origin.FailureCertificate:
		format = "The TLS certificate of %s is not valid"
	case origin.FailureTLS:
		format = "The TLS handshake with %s failed"
	case origin.FailureUpstream:
		format = "%s could not be reached through the upstream proxy"
	case origin.FailureDenied:
		status, format, setting = http.StatusForbidden, "You may not reach %s through this proxy", "--allow-origins"
	case origin.FailureLoop:
		status, format = http.StatusLoopDetected, "A request to %s would be a loop"
	}
	if failed.MustRevalidate {
		status = http.StatusGatewayTimeout // RFC 9111 §5.2.2.2
	}
	return &problem{status, string(failed.Failure), fmt.Sprintf(format+": %v.", host, err), setting}
}

// logRefusal tells the operator of a refusal that a setting caused: the first ten for each setting, then one every ten seconds.
func (p *Proxy) logRefusal(client netip.Addr, why *problem) {
	if why.setting == "" {
		return
	}
	p.refusalsMu.Lock()
	defer p.refusalsMu.Unlock()
	if p.refusals[why.setting] == nil {
		p.refusals[why.setting] = &rate.Sometimes{First: 10, Interval: 10 * time.Second}
	}
	p.refusals[why.setting].Do(func() {
		p.Log.Warn("refused a client", "client", client.String(), "setting", why.setting, "reason", why.quoted())
	})
}

func (p *problem) quoted() string {
	return strings.ToValidUTF8(p.explain[:min(len(p.explain), maxQuoted)], "\uFFFD")
}

func (p *problem) page() (http.Header, string) {
	title := fmt.Sprintf("%d %s", p.status, http.StatusText(p.status))
	page := fmt.Sprintf("<!doctype html>\n<meta name=viewport content=\"width=device-width\">\n<title>%s</title>\n<h1>%[1]s</h1>\n<p>%s</p>\n<hr><p>PCache</p>\n",
		title, html.EscapeString(p.quoted()))
	return p.header("text/html; charset=utf-8", page), page
}

func (p *problem) header(contentType, body string) http.Header {
	return http.Header{
		"Content-Type":            {contentType},
		"Content-Length":          {strconv.Itoa(len(body))},
		"Content-Security-Policy": {"default-src 'none'"},
		"Cache-Control":           {"no-store"},
		"Cache-Status":            {"pcache; detail=" + p.kind},
		"Proxy-Status":            {"pcache; error=" + p.kind},
	}
}

// response returns the problem for a connection that the server does not handle.
func (p *problem) response() *http.Response {
	header, page := p.page()
	return &http.Response{
		StatusCode: p.status, ProtoMajor: 1, ProtoMinor: 1, Header: header, Close: true,
		Body: io.NopCloser(strings.NewReader(page)), ContentLength: int64(len(page)),
	}
}
