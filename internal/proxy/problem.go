package proxy

import (
	"errors"
	"fmt"
	"html"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/pcache/pcache/internal/cache"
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
}

func denied(status int, explain string) *problem {
	if status == http.StatusForbidden {
		return &problem{status, "http_request_denied", explain}
	}
	return &problem{status, "http_request_error", explain}
}

// problemOf explains why host gave no response.
func problemOf(err error, host string) *problem {
	if errors.Is(err, cache.ErrNotCached) {
		return &problem{http.StatusGatewayTimeout, "proxy_internal_response", "Nothing suitable is stored, and the request says only-if-cached."}
	}
	failed, ok := errors.AsType[*origin.Error](err)
	if !ok {
		return &problem{http.StatusBadGateway, "http_response_incomplete", fmt.Sprintf("No response could be had from %s: %v.", host, err)}
	}
	status, format := http.StatusBadGateway, "The response of %s is not valid HTTP"
	switch failed.Failure {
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
		status, format = http.StatusForbidden, "You may not reach %s through this proxy"
	case origin.FailureLoop:
		status, format = http.StatusLoopDetected, "A request to %s would be a loop"
	}
	if failed.MustRevalidate {
		status = http.StatusGatewayTimeout // RFC 9111 §5.2.2.2
	}
	return &problem{status, string(failed.Failure), fmt.Sprintf(format+": %v.", host, err)}
}

func (p *problem) page() (http.Header, string) {
	title := fmt.Sprintf("%d %s", p.status, http.StatusText(p.status))
	explain := strings.ToValidUTF8(p.explain[:min(len(p.explain), maxQuoted)], "\uFFFD")
	page := fmt.Sprintf("<!doctype html>\n<meta name=viewport content=\"width=device-width\">\n<title>%s</title>\n<h1>%[1]s</h1>\n<p>%s</p>\n<hr><p>PCache</p>\n",
		title, html.EscapeString(explain))
	return http.Header{
		"Content-Type":            {"text/html; charset=utf-8"},
		"Content-Length":          {strconv.Itoa(len(page))},
		"Content-Security-Policy": {"default-src 'none'"},
		"Cache-Control":           {"no-store"},
		"Cache-Status":            {"pcache; detail=" + p.kind},
		"Proxy-Status":            {"pcache; error=" + p.kind},
	}, page
}

// response returns the problem for a connection that the server does not handle.
func (p *problem) response() *http.Response {
	header, page := p.page()
	return &http.Response{
		StatusCode: p.status, ProtoMajor: 1, ProtoMinor: 1, Header: header, Close: true,
		Body: io.NopCloser(strings.NewReader(page)), ContentLength: int64(len(page)),
	}
}
