package rules

import (
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
)

// Flaw is a part of a valid rule that can have no effect.
type Flaw struct{ Text, Mend string }

// Review finds the flaws in the rules that a user wrote.
func (s Set) Review() (flaws []Flaw) {
	for i, g := range s.groups {
		if g.spec.Place == "" { // a preset of --intercept
			continue
		}
		for _, flaw := range append(s.reviewHosts(g, s.groups[:i]), g.reviewPath()...) {
			flaw.Text = "the rule at " + g.spec.Place + " " + flaw.Text
			flaws = append(flaws, flaw)
		}
	}
	return flaws
}

func (s Set) reviewHosts(g Group, earlier []Group) (flaws []Flaw) {
	for _, typed := range g.spec.Hosts {
		host, _ := ParseHosts([]string{typed}) // Compile has checked it
		shadow := slices.IndexFunc(earlier, func(e Group) bool { return e.hosts.covers(host) && e.takesPathsOf(g) })
		switch {
		case host.Empty():
		case shadow >= 0:
			flaws = append(flaws, Flaw{
				fmt.Sprintf("has no effect on %s: the rule at %s comes first, and matches all that it does", typed, earlier[shadow].spec.Place),
				"put the narrower rule first, or merge the two",
			})
		// apt's mirrors usually serve plain HTTP, where a rule needs no interception.
		case !s.intercepted.overlaps(host) && !strings.EqualFold(g.spec.Preset, "apt"):
			flaws = append(flaws, Flaw{
				fmt.Sprintf("has no effect on HTTPS to %s, which is not intercepted", typed),
				fmt.Sprintf("add %s to --intercept, unless it serves only plain HTTP", typed),
			})
		}
	}
	return flaws
}

func (g Group) reviewPath() (flaws []Flaw) {
	if g.spec.Path == "" {
		return nil
	}
	path := g.rules[0].path
	start, anchored := literalStart(path)
	if anchored && start != "" && start[0] != '/' || wholeURL.MatchString(g.spec.Path) {
		flaws = append(flaws, Flaw{
			fmt.Sprintf("has no effect: its path %q is matched against text that starts with /, and has no scheme or host", g.spec.Path),
			"write the path as in '^/releases/'",
		})
	}
	for _, name := range path.SubexpNames() {
		if name != "" && hashes[name] == 0 && !slices.Contains([]string{"goversion", "mirrored", "token"}, name) {
			flaws = append(flaws, Flaw{fmt.Sprintf("verifies no digest by the group %q of its path", name), "name the group sha256 or sha512, or drop its name"})
		}
	}
	return flaws
}

var (
	wholeURL = regexp.MustCompile(`^\^?https?\??://`)
	// looksAhead matches regexp syntax with which a match can fail once more text follows.
	looksAhead = regexp.MustCompile(`\$|\\[zbB]`)
)

// takesPathsOf reports whether g surely matches every path that later does.
func (g Group) takesPathsOf(later Group) bool {
	for _, rule := range later.rules {
		if !slices.ContainsFunc(g.rules, func(own compiled) bool { return includes(own.path, rule.path) }) {
			return false
		}
	}
	return true
}

// includes reports whether outer surely matches every path that inner does.
func includes(outer, inner *regexp.Regexp) bool {
	pattern := outer.String()
	if pattern == inner.String() {
		return true
	}
	if looksAhead.MatchString(strings.TrimSuffix(pattern, ".*$")) {
		return false
	}
	start, anchored := literalStart(inner)
	return outer.MatchString("/") || outer.MatchString(start) && (anchored || !strings.Contains(pattern, "^") && !strings.Contains(pattern, `\A`))
}

// literalStart returns the text with which every match begins, and whether that is at the path's start.
func literalStart(path *regexp.Regexp) (text string, anchored bool) {
	tree, _ := syntax.Parse(path.String(), syntax.Perl) // cannot fail, as the pattern has compiled
	parts := []*syntax.Regexp{tree}
	if tree.Op == syntax.OpConcat {
		parts = tree.Sub
	}
	if anchored = parts[0].Op == syntax.OpBeginText; anchored {
		parts = parts[1:]
	}
	if len(parts) > 0 && parts[0].Op == syntax.OpLiteral && parts[0].Flags&syntax.FoldCase == 0 {
		text = string(parts[0].Rune)
	}
	return text, anchored
}

// HasRuleFor reports whether a rule names this very host, and not only a pattern that matches it.
func (s Set) HasRuleFor(host string) bool {
	return slices.ContainsFunc(s.groups, func(g Group) bool { return slices.Contains(g.hosts.names, host) })
}
