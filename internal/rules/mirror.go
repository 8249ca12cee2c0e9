package rules

import (
	"fmt"
	"slices"
	"strings"
)

// DockerHub is the host that serves the images of docker.io.
const DockerHub = "registry-1.docker.io"

// RegistryHost returns the host that serves a registry, given its name in lower case as an image has it.
func RegistryHost(name string) string {
	if name == "docker.io" || name == "index.docker.io" {
		return DockerHub
	}
	return name
}

// ParseRegistries reads --mirror, whose entries are hosts or the oci preset.
func ParseRegistries(entries []string) (Hosts, error) {
	var patterns []string
	for _, entry := range entries {
		switch name := foldHost(strings.TrimSpace(entry)); {
		case name == "oci", name == "all":
			patterns = append(patterns, presets["oci"].hosts...)
		case slices.Contains(PresetNames(), name):
			return Hosts{}, fmt.Errorf("only image registries can be mirrored, so the one preset is oci; put %s in --intercept", name)
		case RegistryHost(name) == DockerHub:
			patterns = append(patterns, DockerHub)
		default:
			patterns = append(patterns, entry)
		}
	}
	return ParseHosts(patterns)
}

// Mirroring returns the set with the oci preset's rules for these registries, after
// all its own. They apply only under /v2/, as a host may serve other things too.
func (s Set) Mirroring(registries Hosts) Set {
	if registries.Empty() {
		return s
	}
	group := Group{hosts: registries}
	for _, spec := range presets["oci"].rules {
		if spec.Path == "" {
			spec.Path = `^/v2/`
		}
		rule, _ := spec.compile() // a preset's rules are valid
		group.rules = append(group.rules, rule)
	}
	s.groups = append(slices.Clone(s.groups), group)
	return s
}

// ReviewWith is Review for a node that mirrors these registries, whose HTTPS it sees without intercepting it.
func (s Set) ReviewWith(registries Hosts) []Flaw {
	s.intercepted = Hosts{slices.Concat(s.intercepted.names, registries.names), slices.Concat(s.intercepted.networks, registries.networks)}
	return s.Review()
}
