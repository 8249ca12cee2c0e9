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

func TestPresets(t *testing.T) {
	digest := strings.Repeat("ab", 32)
	set, err := NewSet([]string{"all"}, nil)
	if err != nil {
		t.Fatal(err)
	}
	for name, paths := range map[string]map[string]string{
		"apt": {
			"/debian/pool/main/a/a_1.0+b1_amd64.deb": "artefact", "/debian/pool/main/a/a_1.0.orig.tar.xz": "artefact",
			"/debian/dists/stable/main/by-hash/SHA256/" + digest: "verified", "/debian/dists/stable/InRelease": "index",
			"/debian/dists/stable/main/Packages.xz": "index", "/debian/pool/main/a/": "index", "/pool/a.deb?sig=1": "index",
		},
		"go": {
			"/a.example/m/@v/v1.2.3.zip": "artefact", "/a.example/m/@v/v0.0.0-20240101000000-abcdef123456.mod": "artefact",
			"/a.example/m/@v/v2.0.0+incompatible.info": "artefact", "/a.example/m/@v/v1.2.info": "index", "/a.example/m/@v/main.info": "index",
			"/a.example/m/@v/v1.2.3-my_fix.info": "index", "/a.example/m/@v/v1.02.3.info": "index", "/a.example/m/@v/v1.2.3-01.info": "index",
			"/a.example/m/@v/v1.2.3-a..b.info": "index", "/a.example/m/@v/v1.2.3-rc+fix.info": "index", "/a.example/m/@v/v1.2.3-fix%2Fa.info": "index",
			"/a.example/m/@v/v1.2.3-%21r%21c.1.zip": "artefact", "/a.example/m/@v/v2.0.0-rc.1%2Bincompatible.zip": "artefact",
			"/a.example/m/@v/v1.2.3-fix.info": "index", "/a.example/m/@v/v0.0.0-20240101000000-abcdef123456.info": "artefact",
			"/a.example/m/@v/list": "index", "/a.example/m/@latest": "index", "/tile/8/0/x001/234.p/7": "artefact", "/latest": "index",
		},
		"pypi": {"/packages/a/b/a-1.0-py3-none-any.whl": "artefact", "/packages/a-1.0.whl.metadata": "artefact", "/simple/a.zip/": "index",
			"/simple/zc.recipe.egg": "index", "/project/a.zip": "index", "/simple/a/a-1.0.zip": "artefact", "/pypi/a/json": "index"},
		"npm": {"/@scope/a/-/a-1.0.0.tgz": "artefact", "/a.tgz": "index",
			"/-/package/a/dist-tags/b-1.tgz": "index", "/a/-/a-latest.tgz": "index", "/@scope%2fa": "index"},
		"oci": {
			"/v2/a/b/blobs/sha256:" + digest: "verified", "/v2/a/manifests/sha256%3A" + digest: "verified", "/v2/a/manifests/latest": "revalidated",
			"/v2/a/blobs/uploads/1?digest=sha256:" + digest: "revalidated", "/v2/a/referrers/sha256:" + digest: "revalidated",
		},
	} {
		host := presets[name].hosts[0]
		for path, want := range paths {
			got, rule := "no rule", set.Match("https://"+host+path)
			switch {
			case len(rule.Digest) == 32:
				got = "verified"
			case rule.Overrides.Lifetime > 0:
				got = "artefact"
			case rule.Overrides.Revalidate:
				got = "revalidated"
			case rule.Overrides.NoHeuristic:
				got = "index"
			}
			if got != want || !set.Intercepts(host) || rule.Overrides.IgnorePrivate {
				t.Errorf("%s %s: %s, want %s", name, path, got, want)
			}
		}
	}
	if set.Intercepts("example.org") || set.Match("https://example.org/a-1.0.whl").Follow {
		t.Error("a preset reaches another host")
	}
}

func TestBadRulesAreNamed(t *testing.T) {
	hosts := []string{"example.org"}
	for want, spec := range map[string]Spec{
		"needs hosts": {Lifetime: "1h"}, "preset:": {Hosts: hosts, Preset: "cargo"}, "only hosts": {Hosts: hosts, Preset: "npm", Approve: true},
		"path:": {Hosts: hosts, Path: "("}, "lifetime:": {Hosts: hosts, Lifetime: "a year"}, "vary:": {Hosts: hosts, Vary: []string{"a b"}},
		"contradict": {Hosts: hosts, Lifetime: "1h", Revalidate: true},
	} {
		if _, err := spec.Compile(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q in it", err, want)
		}
	}
}
