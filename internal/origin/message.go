package origin

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/rawhead"
)

// outgoing builds a request that net/http writes as the client wrote it, once
// the respelling is applied, if there is one. The upload is not attached yet.
func outgoing(req *Request) (*http.Request, *respelling) {
	scheme, authority, target := httpcache.SplitURL(req.URL)
	out := &http.Request{
		Method: req.Method, URL: &url.URL{Scheme: strings.ToLower(scheme), Host: authority, Opaque: target}, Host: authority,
		Header: maps.Clone(req.Header), ContentLength: req.Length,
	}
	if out.Header == nil {
		out.Header = http.Header{}
	}
	if req.Method == http.MethodOptions && strings.HasSuffix(req.URL, "//"+authority) {
		out.URL.Opaque = "*" // RFC 9112 §3.2.4
	}
	// net/http names itself unless the field is there, and writes one line of it,
	// if that is not empty. Under another spelling it is a field like any other.
	if agent := req.Header["User-Agent"]; len(agent) != 1 || agent[0] == "" {
		out.Header["User-Agent"], out.Header["user-agent"] = []string{""}, agent
	}
	if out.URL.Scheme == "https" && out.Header.Get("Connection") == "TE" {
		delete(out.Header, "Connection") // HTTP/2 forbids it
	}
	frame(out)
	if !strings.HasPrefix(target, "//") {
		return out, nil
	}
	// net/http writes the scheme before an opaque part that starts with two slashes.
	out.URL.Opaque = "//" + authority + target
	return out, &respelling{from: []byte(req.Method + " " + out.URL.Scheme + "://" + authority), to: []byte(req.Method + " ")}
}

// frame keeps net/http from adding a zero length to some methods, and dropping it from the others.
func frame(out *http.Request) {
	adds := out.Method == http.MethodPost || out.Method == http.MethodPut || out.Method == http.MethodPatch
	switch stated := out.Header["Content-Length"]; {
	case out.ContentLength < 0:
		out.TransferEncoding = []string{"chunked"}
	case out.ContentLength > 0:
	case stated != nil && !adds:
		out.Header["content-length"] = stated
	case stated == nil && adds:
		out.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(strings.NewReader("")), nil }
		out.Body, out.TransferEncoding = io.NopCloser(strings.NewReader("")), []string{"identity"}
	}
}

// incoming gives a response the fields that were sent, and refuses what
// net/http would let pass with a wrong body.
func incoming(raw *http.Response, head *rawhead.Head) error {
	switch {
	case raw.StatusCode < http.StatusContinue:
		return fmt.Errorf("the status %03d does not exist", raw.StatusCode)
	case !raw.ProtoAtLeast(1, 1) && raw.Body != http.NoBody && head.Has("Transfer-Encoding"):
		return errors.New("an HTTP/1.0 response has a Transfer-Encoding") // RFC 9112 §6.1
	}
	head.Restore(raw.Header, strconv.Itoa(raw.StatusCode), raw.Close)
	for _, name := range head.Dropped() {
		if raw.Body != http.NoBody && slices.Contains(describesBody[:], name) {
			return fmt.Errorf("the line of the field %s is malformed", name)
		}
	}
	return nil
}

// describesBody lists the fields without which a body would be misread.
var describesBody = [...]string{"Content-Length", "Transfer-Encoding", "Content-Encoding", "Content-Range"}
