// Package rules says which hosts' HTTPS is cached, and what is known about their
// URLs beyond what the responses say. It does no I/O.
package rules

import (
	"crypto"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/pcache/pcache/internal/httpcache"
)

// Spec is a rule as it is written: its hosts, and either a preset or the other keys.
// docs/https.md describes the keys.
type Spec struct {
	// Place is the rule's file and line, for messages.
	Place string

	Hosts  []string
	Preset string

	Path            string
	Lifetime        string
	Revalidate      bool
	Vary            []string
	FollowRedirects bool
	Approve         bool
	OverridePrivate bool
	OverrideNoStore bool
	IgnoreQuery     bool
}

// Rule is what applies to one URL. The zero value changes nothing.
type Rule struct {
	// Overrides apply to a 200.
	Overrides httpcache.Overrides
	// Follow stores what a redirect leads to, under the URL that was asked for.
	Follow bool
	// Approve shares responses that needed credentials, but only with clients whose own request the origin approves.
	Approve bool
	// OverrideNoStore sets aside a request's no-store.
	OverrideNoStore bool
	// IgnoreQuery takes the query for a signature, which the origin must approve and which is no part of the file's name.
	IgnoreQuery bool
	// Mirrored, if set, names the file on all the hosts of its rule, which are each other's mirrors.
	Mirrored string
	// Token says that the path holds a token. Peers see the URL of whatever is stored, so nothing is.
	Token bool
	// Digest is the Hash that the body must have, according to the URL.
	Hash   crypto.Hash
	Digest []byte
}

type compiled struct {
	Rule
	path *regexp.Regexp
}

// Group holds the rules for some hosts. The first rule that matches applies.
type Group struct {
	spec  Spec
	hosts Hosts
	rules []compiled
}

// Set is all of a node's rules. The zero value has none.
type Set struct {
	intercepted Hosts
	groups      []Group
}

// NewSet combines --intercept, whose entries are hosts or presets, with a user's own rules, which come first.
func NewSet(intercept []string, own []Group) (Set, error) {
	set := Set{groups: slices.Clone(own)}
	var hosts []string
	for _, entry := range intercept {
		names := []string{strings.ToLower(strings.TrimSpace(entry))}
		if names[0] == "all" {
			names = PresetNames()
		}
		for _, name := range names {
			known, ok := presets[name]
			if !ok {
				hosts = append(hosts, entry)
				continue
			}
			group, err := Spec{Hosts: known.hosts, Preset: name}.Compile()
			if err != nil {
				return Set{}, err
			}
			hosts, set.groups = append(hosts, known.hosts...), append(set.groups, group)
		}
	}
	var err error
	set.intercepted, err = ParseHosts(hosts)
	return set, err
}

// PresetNames returns the presets' names in order.
func PresetNames() []string { return slices.Sorted(maps.Keys(presets)) }

// PresetOf returns the name of the preset that intercepts a host, if any does.
func PresetOf(host string) string {
	for _, name := range PresetNames() {
		if (Hosts{names: presets[name].hosts}).Match(host) {
			return name
		}
	}
	return ""
}

// Compile checks a rule.
func (s Spec) Compile() (Group, error) {
	hosts, err := ParseHosts(s.Hosts)
	if err != nil {
		return Group{}, fmt.Errorf("hosts: %w", err)
	}
	if hosts.Empty() {
		return Group{}, errors.New("a rule needs hosts")
	}
	specs := []Spec{s}
	if s.Preset != "" {
		if specs = presets[strings.ToLower(s.Preset)].rules; specs == nil {
			return Group{}, fmt.Errorf("preset: %q is not one of %s", s.Preset, strings.Join(PresetNames(), ", "))
		}
		if s.Path != "" || s.Lifetime != "" || s.Revalidate || s.Vary != nil || s.FollowRedirects || s.Approve || s.OverridePrivate || s.OverrideNoStore || s.IgnoreQuery {
			return Group{}, errors.New("a preset takes only hosts; put exceptions in a rule before it")
		}
	}
	group := Group{spec: s, hosts: hosts}
	for _, spec := range specs {
		rule, err := spec.compile()
		if err != nil {
			return Group{}, err
		}
		group.rules = append(group.rules, rule)
	}
	return group, nil
}

func (s Spec) compile() (c compiled, err error) {
	// A URL that a rule matches gets no heuristic freshness: only the origin or the rule gives it a lifetime.
	c.Rule = Rule{
		Overrides: httpcache.Overrides{NoHeuristic: true, Revalidate: s.Revalidate, IgnorePrivate: s.OverridePrivate},
		Follow:    s.FollowRedirects, Approve: s.Approve, OverrideNoStore: s.OverrideNoStore, IgnoreQuery: s.IgnoreQuery,
	}
	if c.path, err = regexp.Compile(s.Path); err != nil {
		return c, fmt.Errorf("path: %w", err)
	}
	if s.Lifetime != "" {
		if c.Overrides.Lifetime, err = time.ParseDuration(s.Lifetime); err != nil || c.Overrides.Lifetime <= 0 {
			return c, fmt.Errorf("lifetime: %q is not a time such as 10m or 720h", s.Lifetime)
		}
		if s.Revalidate {
			return c, errors.New("lifetime and revalidate contradict each other")
		}
		c.Overrides.NoHeuristic = false
	}
	for _, name := range s.Vary {
		if !httpguts.ValidHeaderFieldName(name) {
			return c, fmt.Errorf("vary: %q is not the name of a field", name)
		}
		c.Overrides.Vary = append(c.Overrides.Vary, strings.ToLower(name))
	}
	if s.IgnoreQuery {
		c.Overrides.Vary = append(c.Overrides.Vary, httpcache.FileField)
	}
	return c, nil
}

// Intercepts reports whether a host's HTTPS is decrypted.
func (s Set) Intercepts(host string) bool { return s.intercepted.Match(host) }

// InterceptsAny reports whether the node needs a CA.
func (s Set) InterceptsAny() bool { return !s.intercepted.Empty() }

// hashes lists the regexp group names with which a path captures its body's digest.
var hashes = map[string]crypto.Hash{"sha256": crypto.SHA256, "sha512": crypto.SHA512}

// Match returns the rule for a canonical URL.
func (s Set) Match(canonicalURL string) Rule {
	if len(s.groups) == 0 {
		return Rule{}
	}
	scheme, authority, target := httpcache.SplitURL(canonicalURL)
	host := (&url.URL{Host: authority}).Hostname()
	for _, group := range s.groups {
		if !group.hosts.Match(host) {
			continue
		}
		for _, c := range group.rules {
			parts := c.path.FindStringSubmatch(target)
			if c.IgnoreQuery {
				parts = c.matchWithoutQuery(target)
			}
			if version := c.path.SubexpIndex("goversion"); parts == nil || version > 0 && !isGoVersion(parts[version]) {
				continue
			}
			for i, name := range c.path.SubexpNames() {
				if digest, err := hex.DecodeString(parts[i]); hashes[name] != 0 && err == nil && len(digest) == hashes[name].Size() {
					c.Hash, c.Digest = hashes[name], digest
				}
			}
			if file := c.path.SubexpIndex("mirrored"); file > 0 && parts[file] != "" {
				// Anyone on the way can forge a plain HTTP response, with its ETag.
				c.Mirrored = scheme + " " + strings.Join(group.spec.Hosts, ",") + " " + parts[file]
			}
			token := c.path.SubexpIndex("token")
			c.Token = token > 0 && parts[token] != ""
			return c.Rule
		}
	}
	return Rule{}
}

// NameOf returns the URL under which the file of a canonical URL is stored.
func (r *Rule) NameOf(canonicalURL string) string {
	if r.IgnoreQuery {
		canonicalURL, _, _ = strings.Cut(canonicalURL, "?")
	}
	return canonicalURL
}

// matchWithoutQuery lets a path end in $, and keeps a signature from passing for a digest.
func (c *compiled) matchWithoutQuery(target string) []string {
	path, _, _ := strings.Cut(target, "?")
	if parts := c.path.FindStringSubmatch(path); parts != nil {
		return parts
	}
	if c.path.MatchString(target) { // the pattern asks for a query, and so captures nothing
		return make([]string, c.path.NumSubexp()+1)
	}
	return nil
}
