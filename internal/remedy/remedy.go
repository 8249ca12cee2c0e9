// Package remedy says why a response was not cached, and which setting would
// cache it. It does no I/O. The dashboard and the doctor both show what it says.
package remedy

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/rules"
)

// Case is a response that was not cached.
type Case struct {
	// Reason is as in journal.Entry.
	Reason string
	Method string
	// URL is host:port for a CONNECT. Its query may be redacted.
	URL string
	// Signed says that the query looks like a signature.
	Signed bool
	Bytes  int64
	// HidePath keeps all of the path out of the remedy, except the file's extension.
	HidePath bool
}

// Settings are those of the node that did not cache it.
type Settings struct {
	Rules        rules.Set
	Memory, Disk int64
}

// Remedy is what to do about a Case. It quotes nothing from a URL but plain
// letters, digits and punctuation, so it is safe to print and to paste.
type Remedy struct {
	// Advice says what to do with Setting, or that no setting would help.
	Advice string `json:"advice"`
	// Setting is a flag with its value, a [[rule]] for the config file, or empty.
	Setting string `json:"setting"`
	// Warning is what the setting costs or risks, if anything.
	Warning string `json:"warning"`
}

// xetHosts serve Hugging Face's Xet protocol. Its bridge for plain downloads has another name.
var xetHosts = []string{"transfer.xethub.hf.co", "cas-server.xethub.hf.co"}

// nonHTTPPorts are SSH's and git's.
var nonHTTPPorts = []string{"22", "9418"}

// plainHost matches a name or an address that a shell and TOML both take as it is.
var plainHost = regexp.MustCompile(`^[a-z0-9_:][a-z0-9._:-]*$`)

// For returns the setting that would cache a response, or says that none would.
func For(c Case, s Settings) Remedy {
	authority, target := c.URL, ""
	if c.Method != http.MethodConnect {
		_, authority, target = httpcache.SplitURL(c.URL)
	}
	address := url.URL{Host: authority}
	host := strings.TrimSuffix(strings.ToLower(address.Hostname()), ".")
	switch {
	case !plainHost.MatchString(host):
		return none("No setting can name this host.")
	case slices.Contains(xetHosts, host):
		return none("No setting caches Hugging Face's Xet transfers. Set HF_HUB_DISABLE_XET=1 for the client, and it downloads whole files, which --intercept huggingface caches.")
	case strings.HasSuffix(target, "/git-upload-pack"):
		return none("No setting caches a git clone or fetch, because the server makes each pack for one request. An archive of the commit can be cached.")
	case c.Reason == "tunnel" && c.Method == http.MethodConnect:
		return forTunnel(host, address.Port(), s.Rules)
	case c.Reason == "tunnel":
		return none(noSetting)
	case c.Reason == "no-room", c.Reason == "too-large":
		return forSize(c, s)
	}
	if needed := keysFor(c); needed != 0 {
		return forRule(c, host, needed, s.Rules)
	}
	return none(withoutSetting(c.Reason))
}

// ForHost is For, where only the host is known. That of a tunnel has its port.
func ForHost(reason, host string, s Settings) Remedy {
	c := Case{Reason: reason, Method: http.MethodGet, URL: "https://" + host + "/", Signed: reason == journal.SignedLink}
	switch {
	case reason == "tunnel":
		c.Method, c.URL = http.MethodConnect, host
	case reason == "no-room", reason == "too-large":
		return none("Give the nodes larger stores, or free some space on their disks.")
	case c.WantsRule():
		name := (&url.URL{Host: host}).Hostname()
		if preset := rules.PresetOf(name); preset != "" && !s.Rules.Intercepts(name) {
			return intercept(preset, "Add this preset to the nodes' --intercept.")
		}
		return none("A rule may cache it. Paths stay on their own node, so open the dashboard of a node whose clients use this host, or give `pcached doctor --url` one of the URLs.")
	}
	return For(c, s)
}

func none(advice string) Remedy { return Remedy{Advice: advice} }

// WantsRule reports whether the reason is one that a rule can overcome.
func (c Case) WantsRule() bool { return keysFor(c) != 0 }

// keysFor returns the keys of a rule that would overcome a reason, if any would.
func keysFor(c Case) keys {
	var needed keys
	switch c.Reason {
	case "redirect":
		return followRedirects | lifetime
	case "private", "no-store":
		// Without approval, override-private does not apply to a client with credentials or a cookie.
		needed = overridePrivate | approve | lifetime
	case "credentials", "cookie":
		needed = approve | lifetime
	case "no-freshness":
		needed = lifetime
	case "partial", journal.SignedLink: // only ignore-query can help
	default:
		return 0
	}
	if c.Signed {
		needed = needed&^impliedByIgnoreQuery | ignoreQuery
	}
	return needed
}

func forTunnel(host, port string, set rules.Set) Remedy {
	switch {
	case slices.Contains(nonHTTPPorts, port):
		return none("No setting caches SSH or git's own protocol.")
	case set.Intercepts(host):
		return none("No setting would cache it. The host is in --intercept, but the client did not speak TLS, or the origin wants a client certificate.")
	}
	if preset := rules.PresetOf(host); preset != "" {
		return intercept(preset, "Add this preset to the node's --intercept.")
	}
	return intercept(host, "Add this host to the node's --intercept.")
}

func intercept(entry, advice string) Remedy {
	return Remedy{
		Advice: advice, Setting: "--intercept " + entry,
		Warning: "Clients that use HTTPS must then trust the certificate that `pcached ca` prints.",
	}
}

// Fits reports whether one node's store takes a body of this announced size.
func (s Settings) Fits(bytes int64) bool {
	room := max(s.Memory, s.Disk)
	return bytes < room-room/8
}

func forSize(c Case, s Settings) Remedy {
	if c.Reason == "no-room" && s.Fits(c.Bytes) {
		return none("No setting needs to change, as the store is large enough. Free some space on the disk that holds --dir, or wait until other downloads have ended.")
	}
	// A body of unknown size may take half of the store.
	const gib = 1 << 30
	return Remedy{
		Advice:  "Give the node a larger store. A file with a strong ETag is spread over the cluster, so more nodes would also do.",
		Setting: fmt.Sprintf("--disk %dGiB", max(c.Bytes/(gib/2), s.Disk/gib)+1),
	}
}
