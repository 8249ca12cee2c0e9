package doctor

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/pcache/pcache/internal/origin"
)

const checkNetwork = "check the URL and the firewall; where a network is left only through a proxy, name it in --upstream-proxy"

// checkWayOut fetches the user's --url from its origin, bypassing the cache.
func (r route) checkWayOut(ctx context.Context, target *url.URL) (Finding, *reference) {
	// Any other part of a URL may hold a credential.
	name := target.Scheme + "://" + target.Host
	resp, _, err := r.get(ctx, target, http.Header{"Cache-Control": {"no-cache, no-store"}})
	if err != nil {
		return fail("%s, through %s: %v", name, r.name, cause(err)).mend(checkNetwork), nil
	}
	if _, kind, failed := strings.Cut(resp.Header.Get("Proxy-Status"), "error="); failed {
		kind, _, _ = strings.Cut(kind, ";")
		return fail("%s, through %s: status %d, %s", name, r.name, resp.StatusCode, kind).mend("%s", mendOf(origin.Failure(kind))), nil
	}
	found := ok("%s answered %d, through %s", name, resp.StatusCode, r.name)
	switch {
	case resp.StatusCode == http.StatusProxyAuthRequired:
		found.Verdict, found.Mend = Failed, "check the user and password in --upstream-proxy"
	case resp.StatusCode >= http.StatusInternalServerError:
		found.Verdict, found.Mend = Failed, "try another URL; if all fail, the fault is in a proxy on the way"
	case resp.StatusCode >= http.StatusBadRequest:
		found.Verdict, found.Mend = Warning, "check the URL; if it is right, a proxy on the way may be refusing it"
	}
	return found, referenceOf(target.Host, resp.Header)
}

func mendOf(failure origin.Failure) string {
	switch failure {
	case origin.FailureDNS:
		return "check the name and this machine's DNS; where only a proxy resolves outside names, name it in --upstream-proxy"
	case origin.FailureCertificate:
		return "check this machine's clock and its root certificates; give a private CA's certificate in --origin-ca"
	case origin.FailureUpstream:
		return "check the address, user and password in --upstream-proxy, and that it allows this URL; --upstream-except lists the hosts to reach without it"
	case origin.FailureLoop:
		return "neither --url nor --upstream-proxy may lead back to this node"
	}
	return checkNetwork
}
