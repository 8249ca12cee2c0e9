package cache

import (
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/pcache/pcache/internal/httpcache"
)

// servePartial turns a whole response into the 206 or 416 for these spans (RFC 9110 §14).
func servePartial(resp *Response, body *body, spans []httpcache.Range, size int64) {
	var length int64
	resp.Status = http.StatusPartialContent
	// These describe the bytes of the whole message.
	delete(resp.Header, "Content-Md5")
	delete(resp.Header, "Content-Digest")
	switch len(spans) {
	case 0:
		resp.Status = http.StatusRequestedRangeNotSatisfiable
		// With a lifetime, a cache nearer the client could take it for the URL's answer.
		for _, name := range [...]string{"Cache-Control", "Expires", "Content-Encoding"} {
			delete(resp.Header, name)
		}
		resp.Header.Set("Content-Range", fmt.Sprintf("bytes */%d", size))
	case 1:
		resp.Header.Set("Content-Range", spans[0].ContentRange(size))
		body.Select(spans[0])
		resp.Body, length = body, spans[0].Length
	default:
		resp.Body, length = multipart(resp.Header, body, spans, size)
	}
	resp.Header.Set("Content-Length", strconv.FormatInt(length, 10))
}

// multipart returns a multipart/byteranges body and its length, and sets the Content-Type.
func multipart(header http.Header, body *body, spans []httpcache.Range, size int64) (io.ReadCloser, int64) {
	boundary, contentType := rand.Text(), ""
	if value := header.Get("Content-Type"); value != "" {
		contentType = "Content-Type: " + value + "\r\n"
	}
	header.Set("Content-Type", "multipart/byteranges; boundary="+boundary)
	delete(header, "Content-Range")

	var pieces []io.Reader
	var length int64
	text := func(s string) {
		pieces, length = append(pieces, strings.NewReader(s)), length+int64(len(s))
	}
	for _, span := range spans {
		text("--" + boundary + "\r\n" + contentType + "Content-Range: " + span.ContentRange(size) + "\r\n\r\n")
		pieces, length = append(pieces, &part{body: body, span: span}), length+span.Length
		text("\r\n")
	}
	text("--" + boundary + "--\r\n")
	return struct {
		io.Reader
		io.Closer
	}{io.MultiReader(pieces...), body}, length
}

// part reads one span, once its turn has come.
type part struct {
	body    *body
	span    httpcache.Range
	started bool
}

func (p *part) Read(buffer []byte) (int, error) {
	if !p.started {
		p.started = true
		p.body.Select(p.span)
	}
	return p.body.Read(buffer)
}
