package rules

import (
	"strings"
	"testing"
)

func TestMirroredRegistriesGetTheRulesOfOCI(t *testing.T) {
	own, err := Spec{Hosts: []string{"registry.example"}, Path: "^/v2/mine/", Lifetime: "1h"}.Compile()
	if err != nil {
		t.Fatal(err)
	}
	registries, err := ParseRegistries([]string{" Docker.io", "registry.example"})
	if err != nil {
		t.Fatal(err)
	}
	set, blob := Set{groups: []Group{own}}.Mirroring(registries), "/blobs/sha256:"+strings.Repeat("0", 64)
	for _, c := range []struct {
		url                  string
		verified, revalidate bool
	}{
		{"https://registry-1.docker.io/v2/a" + blob, true, false},
		{"https://registry.example:5000/v2/a/manifests/latest", false, true},
		{"https://registry.example/v2/mine" + blob, false, false},
		{"http://registry.example/index.html", false, false},
		{"https://ghcr.io/v2/a" + blob, false, false},
	} {
		if rule := set.Match(c.url); (rule.Digest != nil) != c.verified || rule.Overrides.Revalidate != c.revalidate {
			t.Errorf("%s: got %+v", c.url, rule)
		}
	}
	if set.InterceptsAny() {
		t.Error("a mirrored registry is intercepted")
	}
}
