package main

import (
	"slices"
	"strings"

	"github.com/pcache/pcache/internal/rules"
)

// otherNames lists what people call each ecosystem, and its hosts that serve no
// packages. Ecosystems with no preset are listed too, so that the warning can say so.
var otherNames = map[string]string{
	"all":         "any everything true yes on default",
	"apt":         "apt-get aptitude deb debs debian dpkg ubuntu",
	"go":          "golang gomod go-mod gomodules go-modules goproxy",
	"npm":         "bun node nodejs js javascript npmjs npx pnpm yarn npmjs.com npmjs.org",
	"oci":         "buildah buildkit container containerd containers docker dockerhub docker-hub gcr ghcr helm image images k8s kubernetes podman quay skopeo docker.io hub.docker.com",
	"pypi":        "pdm pip pip3 pipenv pipx poetry py python python3 uv wheel wheels",
	"cargo":       "crates rust",
	"conda":       "anaconda mamba",
	"github":      "gh",
	"huggingface": "hf",
	"maven":       "gradle java mvn",
	"none":        "alpine apk brew composer dnf false gem gems homebrew no nuget off pacman rpm ruby rubygems yum",
}

// presetMeant reports whether an entry of --intercept, which is taken for a
// host, was probably meant as a preset. The name is empty if no preset fits.
func presetMeant(entry string) (name string, meant bool) {
	presets := append(rules.PresetNames(), "all")
	if slices.Contains(presets, entry) {
		return "", false
	}
	for ecosystem, others := range otherNames {
		if entry == ecosystem || slices.Contains(strings.Fields(others), entry) {
			if slices.Contains(presets, ecosystem) {
				name = ecosystem
			}
			return name, true
		}
	}
	if strings.ContainsAny(entry, ".*:") {
		return "", false
	}
	name = nearest(entry, presets, 1)
	return name, name != ""
}

// nearest returns the name that is fewest typing mistakes from typed, if that is at most limit.
func nearest(typed string, names []string, limit int) (best string) {
	for _, name := range names {
		if distance := editDistance(typed, name); distance <= limit {
			best, limit = name, distance-1
		}
	}
	return best
}

// editDistance counts insertions, deletions, replacements and swaps of neighbours.
func editDistance(a, b string) int {
	var beforeLast, last []int
	for i := range len(a) + 1 {
		row := make([]int, len(b)+1)
		for j := range row {
			switch {
			case i == 0 || j == 0:
				row[j] = i + j
			case a[i-1] == b[j-1]:
				row[j] = last[j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				row[j] = 1 + min(last[j], row[j-1], beforeLast[j-2])
			default:
				row[j] = 1 + min(last[j], row[j-1], last[j-1])
			}
		}
		beforeLast, last = last, row
	}
	return last[len(b)]
}
