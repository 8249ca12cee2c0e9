package main

import (
	"encoding/json"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/rules"
)

func runPresets(args ...string) (string, error) {
	var out strings.Builder
	err := execute(append([]string{"presets"}, args...), func(string) string { return "" }, &out)
	return out.String(), err
}

func TestPresetsListsOnlyThoseNamed(t *testing.T) {
	text, err := runPresets("GitHub,cargo")
	want := `(?s)^github +hosts +github\.com, .*/releases/download/.*revalidate, follow-redirects, approve\n.*ignore-query\n` +
		`.*any other\n +as fresh as the origin says\ncargo +hosts +index\.crates\.io`
	if err != nil || !regexp.MustCompile(want).MatchString(text) || strings.Contains(text, "pypi") {
		t.Errorf("%v\n%s", err, text)
	}
	if _, err := runPresets("cargo", "cpan"); err == nil || !strings.Contains(err.Error(), `"cpan" is not a preset; the presets are apt, cargo`) {
		t.Errorf("an unknown name: %v", err)
	}
}

func TestPresetsLeavesNoKeyOut(t *testing.T) {
	text, err := runPresets("--json")
	var listing presetListing
	if err != nil || json.Unmarshal([]byte(text), &listing) != nil || len(listing.Presets) != len(rules.PresetNames()) {
		t.Fatalf("%v\n%s", err, text)
	}
	for _, preset := range listing.Presets {
		var listed []rules.Spec
		for _, r := range preset.Rules {
			listed = append(listed, rules.Spec{
				Path: r.Path, Lifetime: r.Lifetime, Revalidate: r.Revalidate, Vary: r.Vary,
				FollowRedirects: r.FollowRedirects, Approve: r.Approve, OverrideNoStore: r.OverrideNoStore, IgnoreQuery: r.IgnoreQuery,
			})
		}
		if hosts, specs, _ := rules.Preset(preset.Name); !reflect.DeepEqual(hosts, preset.Hosts) || !reflect.DeepEqual(specs, listed) {
			t.Errorf("%s is listed as %+v", preset.Name, preset)
		}
	}
}
