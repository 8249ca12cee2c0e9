package remedy

import (
	"cmp"
	"crypto"
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/rules"
)

// keys is a set of a rule's keys.
type keys uint8

const (
	lifetime keys = 1 << iota
	followRedirects
	approve
	ignoreQuery
	overridePrivate

	// The origin vouches for a signed link's client and file at each request.
	impliedByIgnoreQuery = approve | lifetime
)

// suggestedLifetime is short, because nothing is known of how often the file changes.
const suggestedLifetime = "24h"

// switches lists the keys that are true or false, with the warning that goes with adding each.
var switches = []struct {
	key           keys
	name, warning string
}{
	{followRedirects, "follow-redirects", ""},
	{ignoreQuery, "ignore-query", "Use ignore-query only if the path alone names the file. The origin must send a strong ETag."},
	{overridePrivate, "override-private", "override-private stores the file against the origin's word, and gives it to other users and nodes. Never use it for anything personal."},
	{approve, "approve", "With approve, all clients that the origin lets in get the same copy."},
}

func keysOf(rule rules.Rule) (set keys) {
	for key, has := range map[keys]bool{
		lifetime:        rule.Overrides.Lifetime > 0 || rule.Overrides.Revalidate, // a rule cannot have both
		followRedirects: rule.Follow, approve: rule.Approve, ignoreQuery: rule.IgnoreQuery, overridePrivate: rule.Overrides.IgnorePrivate,
	} {
		if has {
			set |= key
		}
	}
	return set
}

// forRule returns the preset or the rule that gives a URL the needed keys.
func forRule(c Case, host string, needed keys, set rules.Set) Remedy {
	url, err := httpcache.CanonicalURL(c.URL)
	if err != nil {
		return none(noSetting)
	}
	rule := set.Match(url)
	if rule.IgnoreQuery {
		needed &^= impliedByIgnoreQuery
	}
	has := keysOf(rule)
	if needed&^has == 0 {
		return none(despiteRule(c.Reason, rule))
	}
	ruled := has != 0 || rule.Overrides.NoHeuristic
	if name := rules.PresetOf(host); name != "" && !ruled {
		if preset, err := rules.NewSet([]string{name}, nil); err == nil && needed&^keysOf(preset.Match(url)) == 0 {
			return intercept(name, "Add this preset to the node's --intercept. Its rules cover this URL.")
		}
	}

	r := Remedy{Advice: "Add this rule to the end of the config file."}
	if ruled {
		r.Advice = "Add this rule to the config file, before any other rule for its host. It repeats what applies to the URL now."
	}
	if c.HidePath {
		r.Advice += " Narrow its path to the files that you mean."
	}
	r.Setting, r.Warning = writeRule(host, pathPattern(url, rule, (has|needed)&ignoreQuery != 0, c.HidePath), rule, needed&^has)
	return r
}

// writeRule returns a rule with more keys as TOML, and the warnings for those keys.
func writeRule(host, path string, rule rules.Rule, added keys) (toml, warning string) {
	lines := []string{"[[rule]]", fmt.Sprintf("hosts = [%q]", host), "path = '" + path + "'"}
	var warnings []string
	all := keysOf(rule) | added
	for _, s := range switches {
		if all&s.key != 0 {
			lines = append(lines, s.name+" = true")
		}
		if added&s.key != 0 && s.warning != "" {
			warnings = append(warnings, s.warning)
		}
	}
	switch own := rule.Overrides; {
	case own.Revalidate:
		lines = append(lines, "revalidate = true")
	case own.Lifetime > 0:
		lines = append(lines, fmt.Sprintf("lifetime = %q", strings.Replace(own.Lifetime.String(), "h0m0s", "h", 1)))
	case added&lifetime != 0:
		lines = append(lines, fmt.Sprintf("lifetime = %q", suggestedLifetime))
		warnings = append(warnings, "If a file changes at the origin, the old one is served until its lifetime ends.")
	}
	// The cache adds names of its own, which no request has.
	vary := slices.DeleteFunc(slices.Clone(rule.Overrides.Vary), func(name string) bool { return !httpguts.ValidHeaderFieldName(name) })
	if len(vary) > 0 {
		lines = append(lines, `vary = ["`+strings.Join(vary, `", "`)+`"]`)
	}
	return strings.Join(lines, "\n"), strings.Join(warnings, " ")
}

// anyName matches a folder's or a file's name.
const anyName = `[^/?]*`

var (
	// plainFolder leaves out versions, hashes and tokens, which differ from one file to the next.
	plainFolder = regexp.MustCompile(`^([A-Za-z_-]{1,19}|v\d)$`)
	extension   = regexp.MustCompile(`(\.tar)?\.[A-Za-z][A-Za-z0-9]{0,11}$`)
	hashNames   = map[crypto.Hash]string{crypto.SHA256: "sha256", crypto.SHA512: "sha512"}
)

// pathPattern returns a rule's path for a URL and the files like it. If the URL's
// present rule verifies a digest, the pattern captures that too.
func pathPattern(url string, rule rules.Rule, ignoresQuery, hide bool) string {
	_, _, target := httpcache.SplitURL(url)
	path, _, hasQuery := strings.Cut(target, "?")
	names := strings.Split(strings.TrimPrefix(path, "/"), "/")
	digest := hex.EncodeToString(rule.Digest)
	for i, name := range names {
		switch {
		case digest != "" && strings.Contains(name, digest):
			names[i] = fmt.Sprintf("%s(?P<%s>[0-9a-f]{%d})%[1]s", anyName, hashNames[rule.Hash], len(digest))
			digest = ""
		case i == len(names)-1:
			names[i] = anyName + regexp.QuoteMeta(extension.FindString(name))
		case hide:
			names[i] = anyName
		default:
			names[i] = cmp.Or(plainFolder.FindString(name), anyName)
		}
	}
	end := "$"
	if hasQuery && !ignoresQuery {
		end = `\?`
	}
	return "^/" + strings.Join(names, "/") + end
}
