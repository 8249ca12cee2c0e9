package proxy

import (
	"errors"
	"maps"
	"net/http"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/mirror"
)

// forMirror reports whether a request takes this port for an image registry.
func (p *Proxy) forMirror(r *http.Request, conn *clientConn) bool {
	return p.Mirror.Enabled() && conn.tunnel == "" && !r.URL.IsAbs() && mirror.Serves(r.URL.Path)
}

// pull answers a request to the mirror.
func (x *exchange) pull() {
	if !SafeFromRebinding(x.r.Host) {
		x.fail(forbidden("", "Use an IP address, localhost or this machine's name as the mirror's host."))
		return
	}
	header := maps.Clone(x.r.Header)
	httpcache.RemoveHopByHop(header)
	appendField(header, "Via", viaVersion(x.r)+" "+x.proxy.Name)
	pull, err := x.proxy.Mirror.Accept(x.r, header, x.conn.client)
	if err != nil {
		x.fail(mirrorProblem(err, ""))
		return
	}
	if pull.URL != "" { // the logs name what `pcached locate` and `purge` take
		x.r.RequestURI, x.r.URL.Host = pull.URL, pull.Registry
	}
	client := watchPresence(x.r.Context())
	defer client.stop()
	resp, err := x.proxy.Mirror.Do(client.ctx, pull)
	if err != nil {
		x.fail(mirrorProblem(err, pull.Registry))
		return
	}
	x.send(resp, client)
}

func mirrorProblem(err error, registry string) *problem {
	if hop, ok := errors.AsType[*mirror.HopError](err); ok {
		return problemOf(hop.Err, hop.Host)
	}
	own, ok := errors.AsType[*mirror.Error](err)
	switch {
	case !ok:
		return problemOf(err, registry)
	case own.Status == http.StatusForbidden:
		return forbidden(own.Setting, own.Explain)
	case own.Status == http.StatusBadGateway:
		return badGateway("http_protocol_error", own.Explain)
	}
	return denied(own.Status, own.Explain)
}

// forRuntime is page for a client of the mirror.
func (p *problem) forRuntime() (http.Header, string) {
	body := mirror.ErrorBody(p.status, p.quoted())
	header := p.header("application/json", body)
	if p.status == http.StatusMethodNotAllowed {
		header.Set("Allow", "GET, HEAD")
	}
	return header, body
}
