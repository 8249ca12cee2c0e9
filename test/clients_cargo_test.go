//go:build clients

package test

import (
	"net/http"
	"path/filepath"
	"strings"
	"testing"
)

// The mock is a sparse registry, as in rust-lang/cargo's registry-index.md. Like
// crates.io, it has its files on a second host, and lets caches keep its index for a while.
func TestClientCargo(t *testing.T) {
	var registry shelf
	s := startSite(t, 2, "cargo", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Host == siteName {
			w.Header().Set("Cache-Control", "public, max-age=600")
		}
		registry.ServeHTTP(w, r)
	}))
	registry.put("/config.json", "application/json", jsonOf(t, jsonObject{"dl": "https://" + cdnName + "/crates"}))

	var index []byte
	publish := func(version string) []string {
		folder := "greeting-" + version
		crate := tarballOf(t, map[string]string{
			folder + "/Cargo.toml": "[package]\nname = 'greeting'\nversion = '" + version + "'\n",
			folder + "/src/lib.rs": "", folder + "/data": noise(artefactSize),
		})
		path := registry.put("/crates/greeting/"+version+"/download", "application/gzip", crate)
		entry := jsonObject{"name": "greeting", "vers": version, "deps": []any{}, "features": jsonObject{}, "cksum": sha256Of(crate)}
		index = append(append(index, jsonOf(t, entry)...), '\n')
		registry.put("/gr/ee/greeting", "text/plain", index)
		return []string{path}
	}
	install := func(n siteNode) string {
		// Before 1.68, as in Debian 12, sparse registries are an unstable feature.
		m := n.machine(t, "CARGO_HTTP_CAINFO="+n.ca, "CARGO_NET_RETRY=0", "RUSTC_BOOTSTRAP=1", "CARGO_UNSTABLE_SPARSE_REGISTRY=true",
			"CARGO_REGISTRIES_MOCK_INDEX=sparse+https://"+siteName+"/")
		saveFile(t, m.home, "Cargo.toml", "[package]\nname = 'app'\nversion = '0.1.0'\n[dependencies]\ngreeting = { version = '1', registry = 'mock' }\n")
		saveFile(t, m.home, "src/lib.rs", "")
		m.run("cargo", "fetch") // checks the index's checksum
		return strings.TrimSuffix(strings.TrimPrefix(filepath.Base(m.find(".cargo/registry/cache/*/*.crate")), "greeting-"), ".crate")
	}

	for _, version := range []string{"1.0.0", "1.1.0"} {
		publish(version)
		s.wantShared(t, func(n siteNode) {
			if got := install(n); got != version {
				t.Errorf("through %s the client got %q, want %s", n.proxy, got, version)
			}
		})
	}
	s.checkOffline(t, publish, install, `^/config.json$|^/gr/`)
}
