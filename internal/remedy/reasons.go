package remedy

import (
	"cmp"

	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/rules"
)

// Explain returns a sentence on why a response was not cached, or nothing for a reason that it does not know.
func Explain(reason string) string { return explanations[reason] }

// explanations covers the details of Cache-Status, and then the errors of Proxy-Status.
var explanations = map[string]string{
	"tunnel":           "The connection was passed through unread. HTTPS is cached only for the hosts in --intercept.",
	"method":           "Only GET and HEAD can be answered from a cache.",
	"private":          "The origin marked the response as meant for one user.",
	"no-store":         "The origin forbids storing the response.",
	"request-no-store": "The client asked that nothing be stored.",
	"vary-all":         "The origin says that any request may get a different response.",
	"credentials":      "The request carried credentials or a signature, and the origin did not mark the response public.",
	"cookie":           "A cookie was involved, and the origin gave the response no lifetime.",
	"no-freshness":     "The origin gave neither a lifetime nor a way to check for changes.",
	"status":           "Responses with this status are not stored.",
	"partial":          "Only a part of the file was asked for.",
	"head":             "A HEAD request brings no body to store.",
	"precondition":     "The request had a condition that only the origin can judge.",
	"request-body":     "The request had a body, which may change the answer.",
	"upgrade":          "The connection switched to another protocol, such as WebSocket.",
	"event-stream":     "The response is a live stream of events.",
	"trailers":         "The response has fields after its body, which a stored copy would lose.",
	"no-room":          "The store had no room at the time. See --memory and --disk.",
	"too-large":        "The response is larger than the store can take. See --memory and --disk.",
	"superseded":       "A newer version or a purge came first.",
	"redirect":         "The origin answered with a redirect, which the node did not follow to a file.",
	"not-approved":     "The origin did not approve this client's request for a protected file.",
	"encoded":          "The body came compressed for transfer, so it could not be checked against its digest.",
	"login":            "The connection is logged in with NTLM or Negotiate.",
	"path-token":       "The URL's path holds a token, which other nodes must not see.",
	"vendor-field":     "The request had a vendor's own range, condition or method.",
	"unframed":         "Only the closing of the connection marked the body's end, so it may not be whole.",
	"malformed-field":  "A field that decides caching could not be read.",

	journal.SignedLink: "The file is stored under its signed link, so the next link fetches it again.",

	"untrusted-ca":              "The client broke off an intercepted handshake. It must trust the certificate that `pcached ca` prints.",
	"dns_error":                 "The origin's name could not be resolved.",
	"connection_refused":        "The origin refused the connection.",
	"connection_timeout":        "The origin did not accept the connection in time.",
	"connection_terminated":     "The origin closed the connection before it answered.",
	"connection_limit_reached":  "The proxy had as many connections as --max-connections allows.",
	"destination_ip_unroutable": "There is no route to the origin's address.",
	"destination_ip_prohibited": "This client may not reach that address. See --allow-origins.",
	"http_response_timeout":     "The origin did not answer in time.",
	"http_response_incomplete":  "No whole response came from the origin.",
	"http_protocol_error":       "The origin's answer was not valid HTTP.",
	"http_upgrade_failed":       "The origin switched protocols when it should not have.",
	"http_request_denied":       "The proxy does not allow this client or this port. See --allow-clients.",
	"http_request_error":        "The request was not one that a proxy can carry out.",
	"tls_certificate_error":     "The origin's certificate could not be verified. See --origin-ca.",
	"tls_protocol_error":        "The TLS handshake with the origin failed.",
	"proxy_loop_detected":       "The request came back to this proxy.",
	"proxy_internal_response":   "The client wanted only a stored copy, and there was none.",
}

const noSetting = "No setting would cache it."

// withoutSetting is the advice for a reason that no rule overcomes.
func withoutSetting(reason string) string { return cmp.Or(otherAdvice[reason], noSetting) }

var otherAdvice = map[string]string{
	"method":           "No setting caches the answer to a POST, or to any method but GET.",
	"request-no-store": "Stop the client from sending Cache-Control: no-store, or give its URLs a rule with override-no-store.",
	"partial":          "No setting stores this range. Ranges are stored only for a file over 4 MiB that has a strong ETag and may itself be stored. Check the whole file with `pcached doctor --url`.",
	"precondition":     "No setting would cache it while the client sends If-Match or If-Unmodified-Since.",
	"vendor-field":     "No setting would cache it while the client sends a field such as x-ms-range. A plain GET of the URL may be cached.",
	"login":            "No setting would cache it. The same file may be cached from a URL that needs no Windows login.",
	"path-token":       "No setting would cache it without showing the token to other nodes.",
	"unframed":         "No setting would cache it until the origin sends a Content-Length or chunks, or is asked over HTTPS.",
	"encoded":          "No setting stores a body that cannot be checked. Have the client send Accept-Encoding: identity.",
	"not-approved":     "No setting skips the origin's approval. Check the client's credentials.",
	"superseded":       "No setting needs to change. The next request can store it.",
}

// despiteRule is the advice for a URL whose rule already has the keys for a reason.
func despiteRule(reason string, rule rules.Rule) string {
	const ruled = "No further setting would cache it. "
	switch {
	case reason == "redirect":
		return ruled + "Its rule follows redirects, but not to an error, an HTML page, this machine, or from HTTPS to HTTP."
	case rule.IgnoreQuery:
		return ruled + "Its rule ignores the query, but that takes a strong ETag from the origin, and room in the store."
	case rule.Overrides.Revalidate:
		return ruled + "Its rule says that the file may change at any time, so the origin must send an ETag."
	case reason == "credentials":
		return ruled + "Its rule approves clients, but a response that repeats a client's credentials is never stored."
	}
	return ruled + "Its rule has the keys for this, but they apply only to a 200 that is not an HTML page."
}
