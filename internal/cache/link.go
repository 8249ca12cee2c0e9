package cache

import (
	"fmt"
	"net/http"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/origin"
)

// This file is about signed links, whose rule says ignore-query. They are stored under
// their path, with a variant for each file that the origin has shown to be there.

// linkedLifetime can be long, since the origin vouches for the file before each use.
const linkedLifetime = 365 * 24 * time.Hour

// selectLinkedFile has an approved link select the file that the approval showed.
func (r *request) selectLinkedFile() {
	header := r.approval.resp.Header
	switch tag := httpcache.ContentTag(header); {
	case r.rule.Digest != nil:
		r.File = fmt.Sprint(r.approval.size)
	case tag != "" && r.approval.size != blob.UnknownSize:
		r.File = fmt.Sprint(r.approval.size, " ", tag)
	default: // nothing shows that another link leads to the same bytes
		r.File = fmt.Sprintf("%d %q %q %q", r.approval.size, header["Etag"], header["Last-Modified"], r.in.URL)
		return
	}
	r.rule.Overrides.Lifetime, r.rule.Overrides.NoHeuristic, r.rule.Overrides.Revalidate = linkedLifetime, false, false
	r.Rule = r.rule.Overrides
	r.AcceptAnyAge()
}

// describes reports whether a response is of the file that was approved. It may have been replaced in between.
func (p *probe) describes(resp *origin.Response) bool {
	size, isFile := fileSize(resp)
	return p != nil && isFile && (size == p.size || size == blob.UnknownSize || p.size == blob.UnknownSize) &&
		resp.Header.Get("Etag") == p.resp.Header.Get("Etag") && httpcache.ContentTag(resp.Header) == httpcache.ContentTag(p.resp.Header)
}

// withoutLink keeps only the fields that caching needs, since any other may repeat the signature. A client gets those of its own approval.
func withoutLink(resp httpcache.Response) httpcache.Response {
	header := http.Header{}
	for _, name := range [...]string{
		"Cache-Control", "Content-Encoding", "Content-Range", "Content-Type", "Date", "Docker-Content-Digest", "Etag", "Expires", "Last-Modified", "Pragma", "Vary",
	} {
		if values, ok := resp.Header[name]; ok {
			header[name] = values
		}
	}
	return httpcache.Restore(resp.Status, header, resp.Born)
}
