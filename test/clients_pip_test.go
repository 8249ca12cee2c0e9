//go:build clients

package test

import (
	"fmt"
	"os"
	"testing"
)

func TestClientPip(t *testing.T) {
	var repository shelf
	s := startSite(t, 2, "pypi", &repository)

	var links string
	publish := func(version string) []string {
		name, info := "greeting-"+version+"-py3-none-any.whl", "greeting-"+version+".dist-info/"
		wheel := zipOf(t, map[string]string{
			"greeting/data":    noise(300 << 10),
			"greeting/version": version,
			info + "METADATA":  "Metadata-Version: 2.1\nName: greeting\nVersion: " + version + "\n",
			info + "WHEEL":     "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
			info + "RECORD":    "",
		})
		path := repository.put("/packages/"+name, "application/octet-stream", wheel)
		links += fmt.Sprintf("<a href=\"%s#sha256=%s\">%s</a>\n", path, sha256Of(wheel), name)
		repository.put("/simple/greeting/", "text/html", []byte("<!DOCTYPE html>\n"+links))
		return []string{path}
	}

	install := func(n siteNode) string {
		m := n.machine(t, "REQUESTS_CA_BUNDLE="+n.ca, "PIP_CERT="+s.certificate, "PIP_CONFIG_FILE="+os.DevNull)
		m.run("pip", "install", "--target=installed", "--disable-pip-version-check", "--retries=0", "--index-url", s.secure.URL+"/simple", "greeting")
		return m.read("installed/greeting/version")
	}
	s.checkReleases(t, publish, install)
	s.checkOffline(t, publish, install, `^/simple/`, "Cache-Control: max-age=600, public", "Vary: Accept, Accept-Encoding")
}
