package rules

import (
	"strings"
	"testing"
)

// treatment names what a rule does, in the words of the table below.
func treatment(rule Rule) string {
	var words []string
	add := func(applies bool, word string) {
		if applies {
			words = append(words, word)
		}
	}
	add(rule.IgnoreQuery, "signed")
	add(rule.Overrides.Lifetime > 0 && !rule.IgnoreQuery, "kept")
	add(rule.Overrides.Revalidate, "revalidated")
	add(rule.Follow, "followed")
	add(rule.Approve, "approved")
	add(rule.Digest != nil, "verified")
	add(rule.Mirrored != "", "mirrored")
	add(rule.Token, "token")
	add(rule.Overrides.IgnorePrivate, "overridden")
	add(words == nil && rule.Overrides.NoHeuristic, "index")
	return strings.Join(words, " ")
}

func TestPresets(t *testing.T) {
	const artefact, replaceable = "kept followed approved", "revalidated followed approved"
	digest, commit := strings.Repeat("ab", 32), strings.Repeat("cd", 20)
	all, err := NewSet([]string{"all"}, nil)
	if err != nil {
		t.Fatal(err)
	}
	table := map[string]map[string][]string{
		"apt": {
			artefact + " mirrored": {"/debian/pool/main/a/a_1.0+b1_amd64.deb", "/debian/pool/main/a/a_1.0.orig.tar.xz"},
			artefact + " verified": {"/debian/dists/stable/main/by-hash/SHA256/" + digest},
			"index":                {"/debian/dists/stable/InRelease", "/debian/dists/stable/main/Packages.xz", "/debian/pool/main/a/", "/pool/a.deb?sig=1"},
		},
		"go": {
			artefact: {
				"/a.example/m/@v/v1.2.3.zip", "/a.example/m/@v/v0.0.0-20240101000000-abcdef123456.mod", "/a.example/m/@v/v2.0.0+incompatible.info",
				"/a.example/m/@v/v1.2.3-%21r%21c.1.zip", "/a.example/m/@v/v2.0.0-rc.1%2Bincompatible.zip",
				"/a.example/m/@v/v0.0.0-20240101000000-abcdef123456.info", "/tile/8/0/x001/234.p/7",
			},
			"index": {
				"/a.example/m/@v/v1.2.info", "/a.example/m/@v/main.info", "/a.example/m/@v/v1.2.3-my_fix.info", "/a.example/m/@v/v1.02.3.info",
				"/a.example/m/@v/v1.2.3-01.info", "/a.example/m/@v/v1.2.3-a..b.info", "/a.example/m/@v/v1.2.3-rc+fix.info",
				"/a.example/m/@v/v1.2.3-fix%2Fa.info", "/a.example/m/@v/v1.2.3-fix.info", "/a.example/m/@v/list", "/a.example/m/@latest", "/latest",
			},
		},
		"pypi": {
			artefact: {"/packages/a/b/a-1.0-py3-none-any.whl", "/packages/a-1.0.whl.metadata", "/simple/a/a-1.0.zip"},
			"index":  {"/simple/a.zip/", "/simple/zc.recipe.egg", "/project/a.zip", "/pypi/a/json"},
		},
		"npm": {
			artefact: {"/@scope/a/-/a-1.0.0.tgz"},
			"index":  {"/a.tgz", "/-/package/a/dist-tags/b-1.tgz", "/a/-/a-latest.tgz", "/@scope%2fa"},
		},
		"oci": {
			artefact + " verified": {"/v2/a/b/blobs/sha256:" + digest, "/v2/a/manifests/sha256%3A" + digest, "/v2/a/blobs/sha256:" + digest + "?ns=docker.io"},
			"revalidated approved": {"/v2/a/manifests/latest", "/v2/a/b/manifests/1.2-rc_1?ns=localhost%3A5000"},
			"revalidated": {
				"/v2/a/blobs/uploads/1?digest=sha256:" + digest, "/v2/a/referrers/sha256:" + digest, "/v2/a/blobs/sha256:" + digest + "?ns=a&sig=1",
				"/v2/", "/v2/token?scope=/v2/a/manifests/b", "/v2/a/tags/list", "/v2/a/manifests/tags/list",
			},
		},
		"cargo": {
			artefact:      {"/crates/serde/1.0.1/download", "/crates/a/a-1.0.0-rc.1%2Bb.crate", "/api/v1/crates/a/0.1.0+b/download"},
			"revalidated": {"/config.json", "/se/rd/serde", "/do/wn/download", "/crates/a/latest/download", "/db-dump.tar.gz", "/crates/a/1.0.0/download?sig=1"},
		},
		"maven": {
			artefact + " mirrored": {
				"/maven2/org/a/b/1.0/b-1.0.jar", "/maven2/org/a/b/1.0/b-1.0.pom.sha1", "/m2/a/a.gradle.plugin/2.1/a.gradle.plugin-2.1.module",
				"/maven2/a/guava/r09/guava-r09-sources.jar", "/a/b/5.3.0.RELEASE/b-5.3.0.RELEASE.tar.gz",
			},
			artefact: {"/distributions/gradle-8.5-bin.zip", "/distributions/gradle-9.0-rc-1-all.zip.sha256"},
			replaceable: {
				"/maven2/org/a/b/maven-metadata.xml", "/maven2/org/a/log4j/maven-metadata.xml.sha1", "/maven2/a/b/1.0-SNAPSHOT/b-1.0-20240101.120000-1.jar",
				"/maven2/a/b/1-latest/b-1-latest.jar", "/distributions-snapshots/gradle-8.6-20240101000000+0000-bin.zip", "/versions/nightly",
			},
			"revalidated": {
				"/maven2/org/a/b/1.0/", "/maven2/archetype-catalog.xml", "/maven2/.index/nexus-maven-repository-index.812.gz", "/versions/current",
				"/maven2/a/b/RELEASE/b-RELEASE.jar", "/maven2/a/b/1.0/b-1.0.jar?sig=1",
			},
		},
		"conda": {
			replaceable: {
				"/conda-forge/linux-64/a-1.0-h1_0.conda", "/pkgs/main/noarch/a-1.0-0.tar.bz2", "/conda-forge/noarch/repodata.json.zst",
				"/pkgs/main/noarch/current_repodata.json",
			},
			"token":       {"/t/to-ken/team/noarch/a-1.0-0.conda", "/conda/t/to-ken/team/noarch/repodata.json"},
			"revalidated": {"/conda-forge/channeldata.json", "/miniconda/Miniconda3-latest-Linux-x86_64.sh"},
		},
		"huggingface": {
			"kept approved": {
				"/gpt2/resolve/" + commit + "/config.json", "/datasets/a/b/resolve/" + commit + "/c/d.parquet?download=true",
				"/api/resolve-cache/models/a/b/" + commit + "/config.json?%2Fa%2Fb%2Fresolve%2Fmain%2Fconfig.json=&etag=%22e%22",
			},
			"revalidated approved": {
				"/a/b/resolve/main/config.json", "/a/b/resolve/refs%2Fpr%2F1/c", "/a/b/resolve/cdcdcdc/c", "/a/b/resolve/main/" + digest,
				"/a/b/resolve/main/resolve/" + commit + "/c", "/a/b/resolve/" + commit + "/c?__sign=1", "/buckets/a/b/resolve/" + commit + "/c",
			},
			"signed approved verified": {"/repos/ab/cd/" + strings.Repeat("0", 64) + "/" + digest + "?Expires=1"},
			"signed approved":          {"/xet-bridge-us/6580aa20419afba19a692cc8/" + digest + "?X-Amz-Signature=1", "/gpt2/" + digest + "?Expires=1"},
			"index": {
				"/api/models/a/b/revision/main", "/xorb/default/" + digest + "?Signature=1", "/xorbs/default/" + digest, "/v2/reconstructions/" + digest,
				"/a/b/blob/main/" + digest, "/a/b?c=/d/" + digest,
			},
		},
		"github": {
			replaceable:       {"/o/r/releases/download/v1.0/a.tar.gz", "/o/r/releases/download/cli/v1/" + digest},
			"signed approved": {"/github-production-release-asset/1/8cc4485f-befe?sig=1", "/github-production-release-asset-2e65be/1/2?X-Amz-Signature=1"},
			"signed approved verified": {
				"/alambic/media/1/ab/ab/" + digest + "?X-Amz-Signature=1", "/o/r.git/info/lfs/objects/" + digest, "/storage/lfs/7/objects/" + digest,
			},
			"index": {
				"/o/r/releases/latest/download/a.zip", "/o/r/archive/refs/heads/main.zip", "/o/r.git/info/refs?service=git-upload-pack",
				"/o/r.git/info/lfs/objects/batch", "/o/r/commit/" + digest, "/o/r/blob/main/lfs/objects/ab/ab/" + digest, "/login?to=/lfs/objects/" + digest,
			},
		},
	}
	for _, name := range PresetNames() {
		if table[name] == nil {
			t.Errorf("%s has no cases", name)
		}
		for _, pattern := range presets[name].hosts {
			host := strings.ReplaceAll(pattern, "*", "x")
			if !all.Intercepts(host) || PresetOf(host) != name {
				t.Errorf("%s is not intercepted as a host of %s", host, name)
			}
			for want, paths := range table[name] {
				for _, path := range paths {
					if got := treatment(all.Match("https://" + host + path)); got != want {
						t.Errorf("%s%s: %q, want %q", host, path, got, want)
					}
				}
			}
		}
	}
	// Xet's own hosts serve nothing that can be stored, and the other two carry logins.
	for _, host := range []string{"example.org", "transfer.xethub.hf.co", "cas-server.xethub.hf.co", "api.github.com", "crates.io"} {
		if all.Intercepts(host) || all.Match("https://"+host+"/a-1.0.whl").Follow {
			t.Errorf("a preset reaches %s", host)
		}
	}
}

func TestMirrorsNameAFileAlike(t *testing.T) {
	all, err := NewSet([]string{"all"}, nil)
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		a, b string
		same bool
	}{
		{"http://eu-west-1.ec2.ports.ubuntu.com/ubuntu-ports/pool/main/a/a_1_all.deb", "http://archive.ubuntu.com/ubuntu/pool/main/a/a_1_all.deb", true},
		{"http://deb.debian.org/debian/pool/main/a/a_1_all.deb", "http://deb.debian.org/debian/pool/main/a/a_2_all.deb", false},
		{"https://repo1.maven.org/maven2/org/a/b/1/b-1.jar", "https://repo.maven.apache.org/maven2/org/a/b/1/b-1.jar", true},
		{"https://repo1.maven.org/maven2/org/a/b/1/b-1.jar", "https://repo1.maven.org/maven2/com/a/b/1/b-1.jar", false},
	} {
		if a, b := all.Match(c.a).Mirrored, all.Match(c.b).Mirrored; a == "" || (a == b) != c.same {
			t.Errorf("%s is %q, and %s is %q", c.a, a, c.b, b)
		}
	}
}
