package rules

import (
	"net/url"

	"golang.org/x/mod/module"
)

type preset struct {
	hosts []string
	rules []Spec
}

// artefact returns the rule for files that their ecosystem never changes. It matches
// no URL with a query, so a signed link never matches.
func artefact(path string) Spec {
	return Spec{Path: `^[^?]*` + path + `$`, Lifetime: "8760h", FollowRedirects: true, Approve: true}
}

// index returns the rule for everything else on a host, with a variant for each value of the fields in vary.
func index(vary ...string) Spec { return Spec{Vary: vary} }

const (
	sha256Hex = `(?P<sha256>[0-9a-f]{64})`
	sha512Hex = `(?P<sha512>[0-9a-f]{128})`
)

var presets = map[string]preset{
	// Debian's repository format: a file in the pool is never replaced, and by-hash names an index by its content.
	"apt": {
		hosts: []string{
			"deb.debian.org", "security.debian.org", "ftp.debian.org", "ftp.*.debian.org", "archive.debian.org",
			"archive.ubuntu.com", "*.archive.ubuntu.com", "security.ubuntu.com", "ports.ubuntu.com",
		},
		rules: []Spec{
			artefact(`/by-hash/(SHA256/` + sha256Hex + `|SHA512/` + sha512Hex + `)`),
			artefact(`/pool/[^?]+\.(deb|udeb|ddeb|dsc|diff\.gz|tar\.[a-z0-9]+)`),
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
			artefact(`/v2/[^?]+/(blobs|manifests)/(sha256(:|%3[aA])` + sha256Hex + `|sha512(:|%3[aA])` + sha512Hex + `)`),
			{Revalidate: true, Vary: []string{"Accept"}},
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
