//go:build clients

package test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestClientApt(t *testing.T) {
	// Without by-hash, the index and the file that holds its hash both change in place.
	t.Run("http", func(t *testing.T) { checkApt(t, false, func(s *site) string { return s.plain.URL }) })
	t.Run("https by hash", func(t *testing.T) { checkApt(t, true, func(s *site) string { return s.secure.URL }) })
}

func checkApt(t *testing.T, byHash bool, url func(*site) string) {
	var repository shelf
	s := startSite(t, 2, "apt", &repository)

	publish := func(version string) []string {
		control := "Package: greeting\nVersion: " + version + "\nArchitecture: all\nMaintainer: Nobody <nobody@example.org>\nDescription: a test\n"
		builder := newMachine(t)
		saveFile(t, builder.home, "tree/DEBIAN/control", control)
		saveFile(t, builder.home, "tree/usr/share/greeting/data", noise(300<<10))
		saveFile(t, builder.home, "tree/usr/share/greeting/version", version)
		builder.run("dpkg-deb", "--root-owner-group", "-Zgzip", "--build", "tree", "greeting.deb")
		deb := []byte(builder.read("greeting.deb"))
		name := "pool/main/g/greeting/greeting_" + version + "_all.deb"
		artefacts := []string{repository.put("/"+name, "application/vnd.debian.binary-package", deb)}

		index := fmt.Appendf(nil, "%sFilename: %s\nSize: %d\nSHA256: %s\n\n", control, name, len(deb), sha256Of(deb))
		release := fmt.Sprintf("Suite: stable\nCodename: stable\nComponents: main\nArchitectures: amd64\nDate: %s\nSHA256:\n %s %d main/binary-amd64/Packages\n",
			time.Now().UTC().Add(-time.Hour).Format(time.RFC1123), sha256Of(index), len(index))
		if byHash {
			release += "Acquire-By-Hash: yes\n"
			artefacts = append(artefacts, repository.put("/dists/stable/main/binary-amd64/by-hash/SHA256/"+sha256Of(index), "text/plain", index))
		} else {
			repository.put("/dists/stable/main/binary-amd64/Packages", "text/plain", index)
		}
		repository.put("/dists/stable/Release", "text/plain", []byte(release))
		return artefacts
	}

	install := func(n siteNode) string {
		m := newMachine(t)
		for _, dir := range []string{"etc/apt/preferences.d", "var/lib/apt/lists/partial", "var/cache/apt/archives/partial", "var/log/apt"} {
			must(t, os.MkdirAll(filepath.Join(m.home, dir), 0o755))
		}
		// Dir moves all of apt's settings and state.
		m.env = append(m.env, "APT_CONFIG="+saveFile(t, m.home, "apt.conf", fmt.Sprintf(
			`Dir %q; Dir::State::status %q; APT::Architecture "amd64"; APT::Architectures {"amd64";}; APT::Sandbox::User "root";`,
			m.home, saveFile(t, m.home, "var/lib/dpkg/status", ""))))
		saveFile(t, m.home, "etc/apt/apt.conf.d/50pcache", fmt.Sprintf("Acquire::http::Proxy %q;\nAcquire::https::CaInfo %q;\n", n.proxy, n.ca))
		saveFile(t, m.home, "etc/apt/sources.list", "deb [trusted=yes] "+url(s)+" stable main\n")
		m.run("apt-get", "update", "--error-on=any")
		saveFile(t, m.home, "etc/apt/apt.conf.d/50dpkg", fmt.Sprintf(`DPkg::Options {%q; "--log=/dev/null"; "--force-not-root";};`, "--root="+m.home))
		m.run("apt-get", "install", "--yes", "greeting")
		return m.read("usr/share/greeting/version")
	}
	s.checkReleases(t, publish, install)
	// The fields are archive.ubuntu.com's. apt must also be told again that there is no InRelease.
	s.checkOffline(t, publish, install, `Release|Packages`, "Cache-Control: max-age=1614, proxy-revalidate")
}
