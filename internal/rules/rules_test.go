package rules

import (
	"strings"
	"testing"
)

func TestHosts(t *testing.T) {
	hosts, err := ParseHosts([]string{" Example.ORG. ", "*.cdn.example", ".corp.example", "10.0.0.0/8", "[::1]", ""})
	if err != nil {
		t.Fatal(err)
	}
	for host, want := range map[string]bool{
		"example.org": true, "EXAMPLE.org.": true, "www.example.org": false, "badexample.org": false, "example.org.evil.example": false,
		"a.cdn.example": true, "a.b.cdn.example": true, "cdn.example": false, "corp.example": true, "a.corp.example": true,
		"10.1.2.3": true, "11.0.0.1": false, "::1": true, "": false,
	} {
		if hosts.Match(host) != want {
			t.Errorf("%q: want %t", host, want)
		}
	}
	for _, bad := range []string{"https://example.org", "example.org:443", "example.org/a", "a..b", "[a-z].example"} {
		if _, err := ParseHosts([]string{bad}); err == nil {
			t.Errorf("%q is accepted", bad)
		}
	}
}

func TestBadRulesAreNamed(t *testing.T) {
	hosts := []string{"example.org"}
	for want, spec := range map[string]Spec{
		"needs hosts": {Lifetime: "1h"}, "preset:": {Hosts: hosts, Preset: "cpan"}, "only hosts": {Hosts: hosts, Preset: "npm", Approve: true},
		"path:": {Hosts: hosts, Path: "("}, "lifetime:": {Hosts: hosts, Lifetime: "a year"}, "vary:": {Hosts: hosts, Vary: []string{"a b"}},
		"contradict": {Hosts: hosts, Lifetime: "1h", Revalidate: true},
	} {
		if _, err := spec.Compile(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q in it", err, want)
		}
	}
}
