//go:build clients

package test

import (
	"crypto/sha512"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"strings"
	"testing"
)

func TestClientNpm(t *testing.T) {
	const name, abbreviated = "@example/greeting", "application/vnd.npm.install-v1+json"
	var repository shelf
	// The registry has two forms of the metadata, and does not say so in Vary.
	s := startSite(t, 2, "npm", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		path := r.URL.Path
		if !strings.HasSuffix(path, ".tgz") && strings.Contains(r.Header.Get("Accept"), abbreviated) {
			path += " abbreviated"
		}
		if r.URL.Query().Has("fresh") {
			w.Header().Set("Cache-Control", "max-age=3600")
		}
		repository.serve(w, r, path)
	}))

	versions := jsonObject{}
	publish := func(version string) []string {
		manifest := jsonObject{"name": name, "version": version}
		tarball := tarballOf(t, map[string]string{"package/package.json": string(jsonOf(t, manifest)), "package/data": noise(300 << 10)})
		path, sum := repository.put("/"+name+"/-/greeting-"+version+".tgz", "application/octet-stream", tarball), sha512.Sum512(tarball)
		manifest["dist"] = jsonObject{"tarball": s.secure.URL + path, "integrity": "sha512-" + base64.StdEncoding.EncodeToString(sum[:])}
		versions[version] = manifest
		metadata := jsonObject{"name": name, "dist-tags": jsonObject{"latest": version}, "versions": versions}
		repository.put("/"+name+" abbreviated", abbreviated, jsonOf(t, metadata))
		metadata["readme"] = "Hello."
		repository.put("/"+name, "application/json", jsonOf(t, metadata))
		return []string{path}
	}

	install := func(n siteNode) string {
		m := n.machine(t, "npm_config_cafile="+n.ca)
		saveFile(t, m.home, ".npmrc", "cafile="+s.certificate)
		saveFile(t, m.home, "project/package.json", "{}")
		m.run("npm", "install", "--prefix=project", "--globalconfig="+saveFile(t, m.home, "global.npmrc", ""), "--registry="+s.secure.URL,
			"--no-audit", "--no-fund", "--no-update-notifier", "--fetch-retries=0", name)
		var got struct{ Version string }
		must(t, json.Unmarshal([]byte(m.read("project/node_modules/"+name+"/package.json")), &got))
		return got.Version
	}
	s.checkReleases(t, publish, install)

	// Each form stays apart even while the other is fresh.
	for _, n := range s.nodes {
		for _, accept := range []string{abbreviated, "application/json"} {
			body := n.curl(t, "--fail", "--header", "Accept: "+accept, s.secure.URL+"/"+name+"?fresh")
			if strings.Contains(body, "readme") == (accept == abbreviated) {
				t.Errorf("Accept: %s got %s", accept, body)
			}
		}
	}

	// The registry's own Age is often above its max-age too (npm/cli#3656). The cookie is Cloudflare's.
	s.checkOffline(t, publish, install, `greeting$`, "Cache-Control: public, max-age=300", "Vary: Accept-Encoding", "Set-Cookie: _cfuvid=1; path=/; Secure")
}
