package main

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/pcache/pcache/internal/doctor"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/replicate"
	"github.com/pcache/pcache/internal/rules"
)

// review collects the warnings about a node's settings.
type review struct {
	*settings
	cfg   *node.Config
	found []doctor.Finding
}

// warnings lists the settings that are valid but cannot do what they say. A
// starting node logs them, and the doctor prints them.
func (s *settings) warnings(cfg *node.Config, environ []string) []doctor.Finding {
	r := &review{settings: s, cfg: cfg}
	r.variables(environ)
	r.characters()
	r.sizes()
	r.cluster()
	r.remoteClients()
	r.interception()
	r.mirror()
	r.parentProxy()
	return r.found
}

func (s *settings) logWarnings(cfg *node.Config) {
	for _, w := range s.warnings(cfg, os.Environ()) {
		cfg.Log.Warn(w.Text, "mend", w.Mend)
	}
}

func (r *review) warn(text, mend string) { r.warnOf("settings", text, mend) }

func (r *review) warnOf(check, text, mend string) {
	r.found = append(r.found, doctor.Finding{Check: check, Verdict: doctor.Warning, Text: text, Mend: mend})
}

// name returns a flag with the place of its value.
func (r *review) name(flag string) string {
	if place := r.sources.given[flag].place; place != "" {
		return "--" + flag + " (from " + place + ")"
	}
	return "--" + flag
}

// noEffect warns that a flag has no effect.
func (r *review) noEffect(flag, why, mend string) {
	r.warn(r.name(flag)+" has no effect "+why, mend+", or remove --"+flag)
}

// chosen reports whether the user asked for a flag's value. A file or a
// variable that only repeats the default does not count.
func (r *review) chosen(flag string) bool {
	value := r.sources.given[flag]
	for _, f := range r.sources.flags {
		if f.Name == flag && value.source != fromCommandLine && value.text == f.Default {
			return false
		}
	}
	return value.text != ""
}

// serviceLink matches the variables that Kubernetes sets for a service named pcache.
var serviceLink = regexp.MustCompile(`^\w+_(SERVICE_(HOST|PORT\w*)=|PORT_\d+_\w+=|PORT=(tcp|udp)://)`)

func (r *review) variables(environ []string) {
	known := []string{"PCACHE_SECRET", envName("url"), envName("timeout")} // the last two are the doctor's
	for _, flag := range r.sources.flags {
		known = append(known, envName(flag.Name))
	}
	for _, variable := range slices.Sorted(slices.Values(environ)) {
		name, value, _ := strings.Cut(variable, "=")
		upper := strings.ToUpper(name)
		// On Windows a name in any case is read.
		read := slices.Contains(known, upper) && (name == upper || r.sources.getenv(upper) == value)
		if !strings.HasPrefix(upper, "PCACHE_") || value == "" || read || serviceLink.MatchString(variable) {
			continue
		}
		mend := "unset it; `pcached --help` lists the settings"
		if meant := nearest(upper, known, 2); meant != "" {
			mend = "rename it to " + meant + ", or unset it"
		}
		r.warn(fmt.Sprintf("the variable %+q has no effect: there is no such setting", name), mend)
	}
	switch {
	case r.SecretFile != "" && r.secretText != "":
		r.noEffect("secret-file", "beside PCACHE_SECRET", "unset PCACHE_SECRET")
	case r.SecretFile != "" && r.sources.getenv("PCACHE_SECRET") != "":
		r.warn("PCACHE_SECRET has no effect beside "+r.name("secret-file"), "give the secret in one way only")
	}
}

// characters checks the settings that accept any text. In the others an odd character is an error.
func (r *review) characters() {
	check := func(flag, text string) {
		if odd := oddCharacter(text); odd != "" {
			r.warn(r.name(flag)+" has "+odd, retype)
		}
	}
	// A file's name may well have a dash or an apostrophe inside.
	ends := func(path string) string {
		if runes := []rune(path); len(runes) > 2 {
			return string([]rune{runes[0], runes[len(runes)-1]})
		}
		return path
	}
	check("dir", ends(r.Dir))
	check("access-log", ends(r.AccessLog))
	check("admin-token", r.AdminToken)
	check("advertise", r.cfg.Advertise)
	check("join", strings.Join(r.cfg.Join, ","))
	check("upstream-proxy", strings.TrimSpace(r.UpstreamProxy))
	if r.sources.file != nil {
		for _, odd := range r.sources.file.oddPaths {
			r.warn("the rule's path at "+odd, retype)
		}
	}
}

func (r *review) sizes() {
	const (
		// usefulStore holds one small object, in the disk's pages of 4 KiB.
		usefulStore = 8 << 10
		// memoryOverDisk is the least that the store takes when it has a disk.
		memoryOverDisk = 1 << 20
		withUnit       = "give a size with its unit, such as 512MiB"
	)
	if r.Disk > 0 && r.Disk < usefulStore {
		r.warn(fmt.Sprintf("%s has no effect: %d bytes hold next to nothing", r.name("disk"), r.Disk), withUnit)
	}
	switch {
	case r.Disk > 0 && r.Memory < memoryOverDisk:
		r.warn(fmt.Sprintf("%s has no effect at %d bytes: a node with a disk takes at least 1MiB", r.name("memory"), r.Memory), withUnit)
	case r.Memory < usefulStore:
		r.warn(fmt.Sprintf("%s holds next to nothing at %d bytes, and --disk is 0", r.name("memory"), r.Memory), withUnit)
	}
}

func (r *review) cluster() {
	if r.cfg.Secrets == nil {
		for _, flag := range []string{"peer-listen", "advertise", "upload-limit", "weight", "policy", "replicas-per-node", "target-hops", "keep-local", "links", "share-hosts"} {
			if r.chosen(flag) {
				r.noEffect(flag, "without a secret, as the node works alone", "give the cluster's secret in --secret-file or PCACHE_SECRET")
			}
		}
		return
	}
	if r.chosen("replicas-per-node") && r.cfg.Policy != replicate.MaxPerf {
		r.noEffect("replicas-per-node", "under --policy "+r.Policy, "set --policy max-perf")
	}
	if r.chosen("target-hops") && r.cfg.Policy != replicate.MinCost {
		r.noEffect("target-hops", "under --policy "+r.Policy, "set --policy min-cost")
	}
}

// remoteClients checks the settings for other machines' clients, which work only together.
func (r *review) remoteClients() {
	listen := r.cfg.ListenAddresses()
	_, port, _ := net.SplitHostPort(listen[0])
	reachable := slices.ContainsFunc(listen, func(a string) bool { return !address(a).loopback() })
	allowed := slices.ContainsFunc(r.cfg.AllowClients, func(p netip.Prefix) bool { return !p.Addr().IsLoopback() })
	switch {
	case allowed && !reachable:
		r.warnOf("proxy port", r.name("allow-clients")+" has no effect: other machines cannot reach a loopback address", "set --listen :"+port)
	case reachable && !allowed:
		r.warnOf("proxy port", "other machines can connect to "+r.name("listen")+", but will be refused", "list their networks in --allow-clients")
	case !allowed && len(r.cfg.AllowClients) > 0:
		r.noEffect("allow-clients", "on loopback addresses, which may always use the proxy", "list other machines' networks")
	}
	if r.chosen("tunnel-ports") && (!reachable || !allowed) {
		r.noEffect("tunnel-ports", "on this machine's clients, and no others can use the proxy", "serve other machines with --listen and --allow-clients")
	}
	if r.AdminToken != "" && r.Admin.loopback() {
		r.noEffect("admin-token", "while --admin is a loopback address, where writes need no token", "give --admin an address that other machines can reach")
	}
}

func (r *review) interception() {
	for _, typed := range r.Intercept {
		entry := strings.ToLower(strings.TrimSpace(typed))
		preset, meant := presetMeant(entry)
		text := fmt.Sprintf("%s: %q is not a preset, and matches only a host of that very name", r.name("intercept"), entry)
		switch {
		case !meant || r.cfg.Rules.HasRuleFor(entry):
		case preset != "":
			r.warn(text+"; the preset is "+preset, "write "+preset+" in its place")
		default:
			r.warn(text, "name its hosts in full, or remove it; the presets are "+strings.Join(rules.PresetNames(), ", ")+" and all")
		}
	}
	for _, flaw := range r.cfg.Rules.ReviewWith(r.cfg.Mirror) {
		r.warn(flaw.Text, flaw.Mend)
	}
	if r.cfg.Rules.InterceptsAny() {
		return
	}
	if r.Offline > 0 && len(r.rules) == 0 && r.cfg.Mirror.Empty() {
		r.noEffect("offline", "without a preset, a rule or a mirror", "name presets in --intercept")
	}
	const intercept = "name the hosts to cache in --intercept"
	if r.CACert != "" {
		r.warn(r.name("ca-cert")+" and --ca-key have no effect, as nothing is intercepted", intercept+", or remove both")
	}
	// The roots also verify an HTTPS parent, a mirrored registry, and where a rule's redirects lead.
	if r.OriginCA != "" && len(r.rules) == 0 && r.cfg.Mirror.Empty() && !strings.HasPrefix(strings.ToLower(strings.TrimSpace(r.UpstreamProxy)), "https:") {
		r.noEffect("origin-ca", "on tunnelled HTTPS, and nothing is intercepted", intercept)
	}
}

func (r *review) mirror() {
	for _, typed := range r.Mirror {
		entry := strings.ToLower(strings.TrimSpace(typed))
		if preset, _ := presetMeant(entry); preset == "oci" && rules.RegistryHost(entry) != rules.DockerHub {
			r.warn(fmt.Sprintf("%s: %q is not a preset, and matches only a host of that very name", r.name("mirror"), entry), "write oci, or a registry such as docker.io, in its place")
		}
	}
	for _, network := range r.cfg.MirrorCredentialsFrom {
		switch {
		case r.cfg.Mirror.Empty():
			r.noEffect("mirror-credentials-from", "without a mirror", "name the registries in --mirror")
			return
		case !network.Addr().IsLoopback() && !slices.ContainsFunc(r.cfg.AllowClients, network.Overlaps):
			r.warn(fmt.Sprintf("%s has no effect on %s, which may not use this node", r.name("mirror-credentials-from"), network), "add it to --allow-clients")
		}
	}
}

func (r *review) parentProxy() {
	except, _ := rules.ParseHosts(r.UpstreamExcept) // nodeConfig has checked it
	switch {
	case r.cfg.Upstream == nil && !except.Empty():
		r.noEffect("upstream-except", "without a parent proxy", "name the parent in --upstream-proxy")
	case r.cfg.Upstream != nil && except.Match("*"):
		r.noEffect("upstream-proxy", "while --upstream-except matches every host", "narrow the exceptions")
	}
	for _, network := range r.cfg.AllowOrigins {
		if isPublic(network) {
			r.warn(fmt.Sprintf("%s has no effect on %s, which is public already", r.name("allow-origins"), network),
				"list only private, loopback and link-local ranges; --allow-clients says who may use the proxy")
		}
	}
}

var globalUnicast = netip.MustParsePrefix("2000::/3")

// isPublic reports whether the origin guard treats every address of a network as public.
func isPublic(network netip.Prefix) bool {
	if !network.Addr().Is4() {
		return network.Bits() >= globalUnicast.Bits() && globalUnicast.Contains(network.Addr())
	}
	// The private ranges are /16 or wider, so 256 evenly spaced addresses of a /8 include one from each.
	const widest, steps = 8, 256
	if network.Bits() < widest {
		return false
	}
	var guard origin.Guard
	first, count := binary.BigEndian.Uint32(network.Addr().AsSlice()), uint32(1)<<(32-network.Bits())
	for offset := uint32(0); offset < count; offset += max(count/steps, 1) {
		if guard.Class(netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, first+offset)))) != origin.Public {
			return false
		}
	}
	return true
}
