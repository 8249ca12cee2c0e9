package warm

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/containerd/platforms"
	"github.com/distribution/reference"
	"github.com/opencontainers/go-digest"
	oci "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"

	"github.com/pcache/pcache/internal/mirror"
	"github.com/pcache/pcache/internal/rules"
)

const (
	layersAtOnce = 3
	// maxParts bounds the manifests and blobs of one image.
	maxParts = 4096
)

// manifest is an image's manifest or its index, in OCI's form or Docker's.
type manifest struct {
	Manifests []oci.Descriptor `json:"manifests"`
	Config    *oci.Descriptor  `json:"config"`
	Layers    []oci.Descriptor `json:"layers"`
}

// image stores what a runtime asks for: the tag, the same manifest by its digest, the platform's manifest, and its blobs.
func (j *job) image(ctx context.Context) error {
	registry := rules.RegistryHost(strings.ToLower(reference.Domain(j.Target.Image)))
	repository := "https://" + strings.TrimSuffix(registry, ":443") + "/v2/" + reference.Path(j.Target.Image)
	if j.Cache.Rules().Match(repository+"/blobs/"+digest.FromString("").String()).Digest == nil {
		return fmt.Errorf("this node does not cache the images of %s; add it to --mirror, or give it the oci preset", registry)
	}
	var manifests, blobs []digest.Digest
	if named, ok := j.Target.Image.(reference.Digested); ok {
		manifests = append(manifests, named.Digest())
	} else if tagged, ok := j.Target.Image.(reference.Tagged); ok {
		text, err := j.manifest(ctx, repository, tagged.Tag())
		if err != nil {
			return err
		}
		manifests = append(manifests, digest.FromBytes(text))
	}
	for i := 0; i < len(manifests); i++ {
		text, err := j.manifest(ctx, repository, manifests[i].String())
		if err != nil {
			return err
		}
		var m manifest
		if json.Unmarshal(text, &m) != nil || m.Config == nil && m.Manifests == nil {
			return fmt.Errorf("%s is neither an image's manifest nor an index", manifests[i])
		}
		chosen, err := j.Target.choose(m.Manifests)
		if err != nil {
			return err
		}
		if m.Config != nil {
			m.Layers = append(m.Layers, *m.Config)
		}
		if manifests, blobs = withNew(manifests, chosen), withNew(blobs, m.Layers); len(manifests)+len(blobs) > maxParts {
			return fmt.Errorf("it has more than %d parts", maxParts)
		}
	}

	fetches, ctx := errgroup.WithContext(ctx)
	fetches.SetLimit(layersAtOnce)
	for _, blob := range blobs {
		fetches.Go(func() error { return j.pull(ctx, repository+"/blobs/"+blob.String(), io.Discard) })
	}
	return fetches.Wait()
}

// withNew adds the parts that are not listed yet. Those with URLs of their own, such as Windows' base layers, are not in the registry.
func withNew(listed []digest.Digest, parts []oci.Descriptor) []digest.Digest {
	for _, part := range parts {
		if len(part.URLs) == 0 && !slices.Contains(listed, part.Digest) && len(listed) <= maxParts {
			listed = append(listed, part.Digest)
		}
	}
	return listed
}

// choose returns the manifests of an index that are wanted: all, or the one that a runtime on the platform would take.
func (t Target) choose(manifests []oci.Descriptor) ([]oci.Descriptor, error) {
	if t.platform == nil || manifests == nil {
		return manifests, nil
	}
	runs := platforms.Only(*t.platform)
	var best *oci.Descriptor
	var offered []string
	for _, m := range manifests {
		if m.Platform == nil {
			continue
		}
		if offered = append(offered, platforms.Format(*m.Platform)); runs.Match(*m.Platform) && (best == nil || runs.Less(*m.Platform, *best.Platform)) {
			best = &m
		}
	}
	switch {
	case best != nil:
		return []oci.Descriptor{*best}, nil
	case offered == nil:
		return manifests, nil
	}
	return nil, fmt.Errorf("it has no image for %s, only for %s", t.platformName(), strings.Join(slices.Compact(offered), ", "))
}

func (j *job) manifest(ctx context.Context, repository, name string) ([]byte, error) {
	var text boundedBuffer
	err := j.pull(ctx, repository+"/manifests/"+name, &text)
	return text.content, err
}

type boundedBuffer struct{ content []byte }

func (b *boundedBuffer) Write(p []byte) (int, error) {
	if b.content = append(b.content, p...); len(b.content) > mirror.MaxManifestBytes {
		return 0, errors.New("the manifest is larger than 4 MiB")
	}
	return len(p), nil
}

func (j *job) pull(ctx context.Context, url string, into io.Writer) error {
	resp, err := j.Mirror.Get(ctx, url, j.header, j.Client)
	if err == nil {
		if err = j.read(ctx, resp, into); resp.Status == http.StatusUnauthorized {
			err = fmt.Errorf("%w; the image does not exist, or is not public", err)
		}
	}
	if err != nil {
		return fmt.Errorf("%s: %w", url, err)
	}
	return nil
}
