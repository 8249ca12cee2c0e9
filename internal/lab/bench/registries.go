package bench

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"context"
	"crypto/sha512"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	oci "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/pcache/pcache/internal/lab/origin"
)

// archive returns a tar.gz of a package.json and some files of noise, of about size bytes.
func archive(noise *rand.ChaCha8, manifest []byte, files, size int) []byte {
	var packed bytes.Buffer
	zipped, _ := gzip.NewWriterLevel(&packed, gzip.BestSpeed) // the level is valid, and a Buffer never fails
	entries := tar.NewWriter(zipped)
	add := func(name string, content []byte) {
		_ = entries.WriteHeader(&tar.Header{Name: "package/" + name, Mode: 0o644, Size: int64(len(content))})
		_, _ = entries.Write(content)
	}
	add("package.json", manifest)
	for i := range files {
		content := make([]byte, size/files)
		_, _ = noise.Read(content)
		add(fmt.Sprint(i, ".js"), content)
	}
	_, _ = entries.Close(), zipped.Close()
	return packed.Bytes()
}

func jsonOf(value any) []byte {
	text, _ := json.Marshal(value) // these values never fail
	return text
}

// npmPackage is a package.json, or its entry in a lockfile.
type npmPackage struct {
	Name         string            `json:"name"`
	Version      string            `json:"version"`
	Dependencies map[string]string `json:"dependencies,omitempty"`
	Resolved     string            `json:"resolved,omitempty"`
	Integrity    string            `json:"integrity,omitempty"`
}

// npmInstall has 500 packages of ten files. Their sizes are log-normal, with a median of 20 KiB.
func npmInstall(o *origin.Server) (total int64, _ fetcher) {
	const packages, version = 500, "1.0.0"
	noise, base := rand.NewChaCha8([32]byte{}), "https://"+atRegistryHost(o.URL)
	project := npmPackage{Name: "project", Version: version, Dependencies: map[string]string{}}
	locked := map[string]npmPackage{"": project}
	for i := range packages {
		p := npmPackage{Name: fmt.Sprint("package-", i), Version: version}
		tarball := archive(noise, jsonOf(p), 10, int(20*kib*math.Exp(1.5*rand.New(noise).NormFloat64())))
		path, sum := fmt.Sprintf("/%s/-/%[1]s-%s.tgz", p.Name, version), sha512.Sum512(tarball)
		o.AddFile(path, http.Header{"Cache-Control": {"public, immutable, max-age=31557600"}, "Etag": {fmt.Sprintf(`"%x"`, sum[:16])}}, tarball)
		p.Resolved, p.Integrity = base+path, "sha512-"+base64.StdEncoding.EncodeToString(sum[:])
		project.Dependencies[p.Name], locked["node_modules/"+p.Name], total = version, p, total+int64(len(tarball))
	}
	lockfile := jsonOf(map[string]any{"lockfileVersion": 3, "packages": locked})
	return total, func(ctx context.Context, dir string) (*exec.Cmd, error) {
		return exec.CommandContext(ctx, "npm", "ci", "--no-audit", "--no-fund", "--no-update-notifier", "--fetch-retries=0", "--registry", base), errors.Join(
			os.WriteFile(filepath.Join(dir, "package.json"), jsonOf(project), 0o600), os.WriteFile(filepath.Join(dir, "package-lock.json"), lockfile, 0o600))
	}
}

// imagePull has a public image of 90 MiB in five layers.
func imagePull(o *origin.Server) (total int64, _ fetcher) {
	noise := rand.NewChaCha8([32]byte{})
	add := func(path, mediaType string, content []byte) oci.Descriptor {
		sum := digest.FromBytes(content)
		if path == "" {
			path = "blobs/" + sum.String()
		}
		o.AddFile("/v2/app/"+path, http.Header{"Content-Type": {mediaType}, "Docker-Content-Digest": {sum.String()}, "Etag": {`"` + sum.String() + `"`}}, content)
		total += int64(len(content))
		return oci.Descriptor{MediaType: mediaType, Digest: sum, Size: int64(len(content))}
	}
	manifest := oci.Manifest{Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: oci.MediaTypeImageManifest}
	for _, size := range []int{28 * mib, 3 * mib, 48 * mib, 11 * mib, kib} {
		manifest.Layers = append(manifest.Layers, add("", oci.MediaTypeImageLayerGzip, archive(noise, nil, 1, size)))
	}
	manifest.Config = add("", oci.MediaTypeImageConfig, jsonOf(oci.Image{Platform: oci.Platform{OS: "linux", Architecture: runtime.GOARCH}}))
	add("manifests/latest", manifest.MediaType, jsonOf(manifest))
	o.AddFile("/v2/{$}", nil, nil)
	return total, func(ctx context.Context, dir string) (*exec.Cmd, error) {
		return exec.CommandContext(ctx, "skopeo", "--insecure-policy", "copy", "docker://"+atRegistryHost(o.URL)+"/app", "dir:"+filepath.Join(dir, "image")), nil
	}
}
