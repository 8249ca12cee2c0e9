package warm

import (
	"errors"
	"fmt"
	"runtime"
	"strings"

	"github.com/containerd/platforms"
	"github.com/distribution/reference"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/rules"
)

// AllPlatforms selects every platform of an image.
const AllPlatforms = "all"

// Target is a URL or an image.
type Target struct {
	// URL is canonical.
	URL   string
	Image reference.Named
	// platform is nil for all.
	platform *platforms.Platform
}

// ParseTarget takes anything without a scheme for an image. The platform's default is Linux on this machine's architecture.
func ParseTarget(text, platform string) (t Target, err error) {
	if text = strings.TrimSpace(text); strings.Contains(text, "://") {
		text, _, _ = strings.Cut(text, "#") // a client never sends a fragment, but people paste them
		if _, authority, _ := strings.Cut(text, "://"); strings.Contains(strings.Split(authority, "/")[0], "@") {
			return t, errors.New("a URL may have no user or password, as nothing that needs them is shared")
		}
		t.URL, err = httpcache.CanonicalURL(text)
		return t, err
	}
	if t.Image, err = reference.ParseDockerRef(text); err != nil {
		return t, fmt.Errorf("it is neither a URL that starts with http:// or https://, nor an image such as docker.io/library/debian:12: %w", err)
	}
	if platform = strings.TrimSpace(platform); platform == AllPlatforms {
		return t, nil
	}
	if platform == "" {
		platform = runtime.GOARCH
	}
	parsed, err := platforms.Parse(platform)
	if err != nil {
		return t, fmt.Errorf("the platform %q is not of the form linux/arm64, nor %q", platform, AllPlatforms)
	}
	if !strings.Contains(platform, "/") && platform != parsed.OS { // on a Mac too, containers run under Linux
		parsed.OS = "linux"
	}
	t.platform = &parsed
	return t, nil
}

// Name returns the name under which the target is pinned.
func (t Target) Name(set rules.Set) string {
	if t.Image != nil {
		return t.Image.String()
	}
	rule := set.Match(t.URL)
	return rule.NameOf(t.URL)
}

func (t Target) platformName() string {
	switch {
	case t.Image == nil:
		return ""
	case t.platform == nil:
		return AllPlatforms
	}
	return platforms.Format(platforms.Normalize(*t.platform))
}
