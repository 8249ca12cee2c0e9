package rules

import (
	"net/url"
	"slices"

	"golang.org/x/mod/module"
)

type preset struct {
	hosts []string
	rules []Spec
}

// Preset returns a preset's hosts, and its rules in the order in which they are tried.
func Preset(name string) (hosts []string, rules []Spec, ok bool) {
	known, ok := presets[name]
	return slices.Clone(known.hosts), slices.Clone(known.rules), ok
}

const year = "8760h"

// artefact returns the rule for files that their ecosystem never changes. It matches
// only a query that path spells out, so a signed link never matches.
func artefact(path string) Spec {
	return Spec{Path: `^[^?]*` + path + `$`, Lifetime: year, FollowRedirects: true, Approve: true}
}

// replaceable returns the rule for files that their owner can overwrite.
func replaceable(path string) Spec {
	return Spec{Path: `^[^?]*` + path + `$`, Revalidate: true, FollowRedirects: true, Approve: true}
}

// signed returns the rule for links whose path names the file, and whose query grants access to it.
func signed(path string) Spec {
	return Spec{Path: `^` + path + `$`, Lifetime: year, Approve: true, IgnoreQuery: true}
}

// index returns the rule for everything else on a host, with a variant for each value of the fields in vary.
func index(vary ...string) Spec { return Spec{Vary: vary} }

const (
	sha256Hex = `(?P<sha256>[0-9a-f]{64})`
	sha512Hex = `(?P<sha512>[0-9a-f]{128})`
	// ociNamespace is what containerd adds when it takes a registry for a mirror.
	ociNamespace = `(\?ns=[^&]*)?`
	gitCommit    = `[0-9a-f]{40}`
)

var presets = map[string]preset{
	// Debian's repository format: a file in the pool is never replaced, and by-hash names an index by its content.
	"apt": {
		hosts: []string{
			"deb.debian.org", "security.debian.org", "ftp.debian.org", "ftp.*.debian.org", "archive.debian.org",
			"archive.ubuntu.com", "*.archive.ubuntu.com", "security.ubuntu.com", "ports.ubuntu.com", "*.ports.ubuntu.com",
		},
		rules: []Spec{
			artefact(`/by-hash/(SHA256/` + sha256Hex + `|SHA512/` + sha512Hex + `)`),
			artefact(`(?P<mirrored>/pool/[^?]+\.(deb|udeb|ddeb|dsc|diff\.gz|tar\.[a-z0-9]+))`),
			index(),
		},
	},
	// The GOPROXY protocol: a canonical version never changes. Any other name is a version query, whose answer may change.
	"go": {
		hosts: []string{"proxy.golang.org", "sum.golang.org"},
		rules: []Spec{
			artefact(`/@v/(?P<goversion>[^/?]+)\.(mod|zip)`),
			// A branch may be named like a pre-release, such as v1.2.3-fix, so only releases and pseudo-versions count here.
			artefact(`/@v/(?P<goversion>[^/?-]+|[^/?]+\d{14}-[0-9a-f]{12}[^/?-]*)\.info`),
			artefact(`/tile/\d+/(\d+|data)/[x0-9/]+(\.p/\d+)?`),
			index(),
		},
	},
	// The simple repository API: a file name is never used twice, and Accept picks HTML or JSON.
	"pypi": {
		hosts: []string{"pypi.org", "files.pythonhosted.org"},
		rules: []Spec{
			{Path: `^[^?]*/(simple|(\+|%2[bB])simple|project|pypi)/[^/?]+$`, Vary: []string{"Accept"}}, // a project may be named zc.recipe.egg
			artefact(`\.(whl|egg|zip|tar\.(gz|bz2|xz))(\.metadata)?`),
			index("Accept"),
		},
	},
	// The npm registry: a version is never published twice, and Accept picks full or abbreviated metadata.
	"npm": {
		hosts: []string{"registry.npmjs.org", "registry.yarnpkg.com"},
		rules: []Spec{artefact(`[^/?]/-/[^?]+-\d[^/?]*\.tgz`), index("Accept")},
	},
	// The OCI distribution specification: a digest names its content, and a tag may move at any time.
	"oci": {
		hosts: []string{
			"registry-1.docker.io", "ghcr.io", "quay.io", "gcr.io", "*.gcr.io", "*-docker.pkg.dev",
			"registry.k8s.io", "public.ecr.aws", "mcr.microsoft.com", "registry.gitlab.com",
		},
		rules: []Spec{
			artefact(`/v2/[^?]+/(blobs|manifests)/(sha256(:|%3[aA])` + sha256Hex + `|sha512(:|%3[aA])` + sha512Hex + `)` + ociNamespace),
			// Docker Hub gives every client a token, and counts a tag's GET against its limit, but not the HEAD that approves.
			{Path: `^[^?]*/v2/[^?]+/manifests/\w[\w.-]*` + ociNamespace + `$`, Revalidate: true, Approve: true, Vary: []string{"Accept"}},
			{Revalidate: true, Vary: []string{"Accept"}},
		},
	},
	// Cargo's sparse registry: a version is never published twice, and the index changes with each one.
	"cargo": {
		hosts: []string{"index.crates.io", "static.crates.io"},
		rules: []Spec{artefact(`[/-]\d+\.\d+\.\d+[^/?]*(/download|\.crate)`), {Revalidate: true}},
	},
	// Maven's layout is group/artifact/version/artifact-version.type. A release is never replaced.
	"maven": {
		hosts: []string{"repo.maven.apache.org", "repo1.maven.org", "plugins.gradle.org", "services.gradle.org", "downloads.gradle.org"},
		rules: []Spec{
			replaceable(`(?i:maven-metadata|snapshot|nightly|latest)[^?]*`),
			artefact(`/distributions/gradle-\d[\w.-]*\.zip(\.sha256)?`),
			// The second ^ makes the group take the whole path.
			despiteNoStore(artefact(`^(?P<mirrored>/[^?]+/[^/?]*\d[^/?]*/[^/?]+-[^/?]*\d[^/?]*\.([a-z][a-z0-9]*|7z))`)),
			{Revalidate: true},
		},
	},
	// A conda channel: its owner can upload a package again under the same name.
	"conda": {
		hosts: []string{"conda.anaconda.org", "repo.anaconda.com"},
		rules: []Spec{
			{Path: `^(/conda)?/t/(?P<token>[^/?]+)`},
			replaceable(`(\.conda|\.tar\.bz2|/(current_)?repodata[\w.]*)`),
			{Revalidate: true},
		},
	},
	// The hub's redirects are not followed: its client reads their fields, and then asks the CDN itself.
	"huggingface": {
		hosts: []string{"huggingface.co", "hf.co", "cdn-lfs*.hf.co", "cdn-lfs*.huggingface.co", "*.cdn.hf.co", "cas-bridge.xethub*.hf.co"},
		rules: []Spec{
			{Path: `^(/(models|datasets|spaces))?(/[^/?]+){1,2}/resolve/` + gitCommit + `/[^?]+(\?download=\w+)?$`, Lifetime: year, Approve: true},
			{Path: `^/api/resolve-cache(/[^/?]+){2,3}/` + gitCommit + `/[^?]+(\?(.*&)?etag=[^&]*)?$`, Lifetime: year, Approve: true},
			{Path: `^[^?]*/resolve(-cache)?/`, Revalidate: true, Approve: true},
			// These may end in a hash too, but are no files. A xorb's signature covers its ranges.
			{Path: `^/(api|v\d+)/|^[^?]*/(xorbs?|blob|blame|raw|tree|commits?)/`},
			signed(`/repos/([^?]+/)?` + sha256Hex),
			// The Xet bridge names a file by a hash that is not its SHA-256. Old repositories have their name in place of /repos.
			signed(`/[^?]+/[0-9a-f]{64}`),
			index(),
		},
	},
	// A release's asset can be replaced, and then has a new path in storage. Git LFS names an object by its SHA-256.
	"github": {
		hosts: []string{"github.com", "release-assets.githubusercontent.com", "objects.githubusercontent.com", "github-cloud.githubusercontent.com"},
		rules: []Spec{
			replaceable(`/releases/download/[^?]+/[^/?]+`),
			signed(`/github-production-release-asset[^/?]*/[^?]+`),
			signed(`(/(alambic|lfs)(/[^?]+)?|[^?]*lfs(/\d+)?/objects)/` + sha256Hex),
			index(),
		},
	},
}

// isGoVersion reports whether a part of a module proxy's URL is a canonical version. Anything else may be a branch.
func isGoVersion(escaped string) bool {
	text, err := url.PathUnescape(escaped)
	if err == nil {
		text, err = module.UnescapeVersion(text)
	}
	return err == nil && module.CanonicalVersion(text) == text
}

// despiteNoStore is for Maven, which since 3.9 says no-store in every request.
func despiteNoStore(s Spec) Spec {
	s.OverrideNoStore = true
	return s
}
