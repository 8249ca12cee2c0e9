package mirror

import (
	"context"
	"io"
	"net/http"
	"strings"

	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/origin"
)

// AnyManifest is the Accept with which the node itself asks for manifests.
const AnyManifest = "application/vnd.oci.image.index.v1+json, application/vnd.oci.image.manifest.v1+json, " +
	"application/vnd.docker.distribution.manifest.list.v2+json, application/vnd.docker.distribution.manifest.v2+json"

// MaxManifestBytes is the size that the OCI distribution specification has registries accept.
const MaxManifestBytes = 4 << 20

// orLastCopy is authorised, but under --offline it keeps what a later pull will need, and answers from that if a server is down.
func (m *Mirror) orLastCopy(ctx context.Context, p *Pull) (*cache.Response, error) {
	if !m.Cache.WorksOffline() {
		return m.authorised(ctx, p)
	}
	asked := *p
	// containerd resolves a tag with HEAD alone, which would leave no copy of it.
	if p.tag && !p.credentials.given() {
		asked.method = http.MethodGet
	}
	resp, err := m.Cache.OrLastCopy(ctx, p.lastCopies(), func(ctx context.Context) (*cache.Response, error) { return m.authorised(ctx, &asked) })
	if err == nil && asked.method != p.method && resp.Body != nil {
		_, _ = io.CopyN(io.Discard, resp.Body, MaxManifestBytes) // the head is what was asked for
		discard(resp)
		resp.Body = nil
	}
	return resp, err
}

// lastCopies returns the requests whose stored answers would do for a pull: its own, and for a tag the one that `pcached warm` makes.
func (p *Pull) lastCopies() []*origin.Request {
	requests := []*origin.Request{p.request(grant{authorization: p.credentials.field})}
	accepted := strings.Join(p.header["Accept"], ",")
	for kind := range strings.SplitSeq(AnyManifest, ", ") {
		if !p.tag || !strings.Contains(accepted, kind) {
			return requests
		}
	}
	warmed := p.request(grant{authorization: p.credentials.field})
	warmed.Header.Set("Accept", AnyManifest)
	return append(requests, warmed)
}
