package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/pcache/pcache/internal/rules"
)

type presetsCommand struct {
	output
	Names []string `arg:"" optional:"" name:"name" help:"The presets to list. The default is all."`
}

type presetListing struct {
	Presets []listedPreset `json:"presets"`
}

type listedPreset struct {
	Name  string       `json:"name"`
	Hosts []string     `json:"hosts"`
	Rules []listedRule `json:"rules"`
}

// listedRule has the keys of a [[rule]] that presets use.
type listedRule struct {
	Path            string   `json:"path"`
	Lifetime        string   `json:"lifetime,omitempty"`
	Revalidate      bool     `json:"revalidate,omitempty"`
	Vary            []string `json:"vary,omitempty"`
	FollowRedirects bool     `json:"follow_redirects,omitempty"`
	Approve         bool     `json:"approve,omitempty"`
	OverrideNoStore bool     `json:"override_no_store,omitempty"`
	IgnoreQuery     bool     `json:"ignore_query,omitempty"`
}

func (c presetsCommand) Run(out io.Writer) error {
	listing, err := listPresets(c.Names)
	if err != nil {
		return err
	}
	return show(c.output, out, listing, func(row func(string, string, ...any)) {
		for _, preset := range listing.Presets {
			row(preset.Name, "hosts  %s", strings.Join(preset.Hosts, ", "))
			for _, rule := range preset.Rules {
				row("", "path   %s", cmp.Or(rule.Path, "any other"))
				row("", "       %s", rule.effects())
			}
		}
	})
}

func listPresets(typed []string) (listing presetListing, _ error) {
	names := strings.Fields(strings.ToLower(strings.ReplaceAll(strings.Join(typed, " "), ",", " ")))
	if len(names) == 0 || slices.Equal(names, []string{"all"}) {
		names = rules.PresetNames()
	}
	for _, name := range names {
		hosts, specs, ok := rules.Preset(name)
		if !ok {
			return listing, withOddCharacter(fmt.Errorf("%q is not a preset; the presets are %s", name, strings.Join(rules.PresetNames(), ", ")), name)
		}
		preset := listedPreset{Name: name, Hosts: hosts}
		for _, s := range specs {
			preset.Rules = append(preset.Rules, listedRule{
				Path: s.Path, Lifetime: s.Lifetime, Revalidate: s.Revalidate, Vary: s.Vary,
				FollowRedirects: s.FollowRedirects, Approve: s.Approve, OverrideNoStore: s.OverrideNoStore, IgnoreQuery: s.IgnoreQuery,
			})
		}
		listing.Presets = append(listing.Presets, preset)
	}
	return listing, nil
}

// effects names the rule's keys as the config file does.
func (r listedRule) effects() string {
	if strings.Contains(r.Path, "(?P<token>") {
		return "never stored"
	}
	var keys []string
	add := func(set bool, key string) {
		if set {
			keys = append(keys, key)
		}
	}
	add(r.Lifetime != "", "lifetime "+r.Lifetime)
	add(r.Revalidate, "revalidate")
	add(r.Lifetime == "" && !r.Revalidate, "as fresh as the origin says")
	add(r.Vary != nil, "vary "+strings.Join(r.Vary, " "))
	add(r.FollowRedirects, "follow-redirects")
	add(r.Approve, "approve")
	add(r.OverrideNoStore, "override-no-store")
	add(r.IgnoreQuery, "ignore-query")
	return strings.Join(keys, ", ")
}
