//go:build clients

package test

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestClientGo(t *testing.T) {
	// The protocol spells a capital letter with an exclamation mark.
	const module, folder = "example.org/Greeting", "/example.org/!greeting/@v/"
	var repository shelf
	s := startSite(t, 2, "go", &repository)

	var list string
	publish := func(version string) []string {
		version = "v" + version
		list += version + "\n"
		repository.put(folder+"list", "text/plain", []byte(list))
		mod, root := "module "+module+"\n", module+"@"+version+"/"
		return []string{
			repository.put(folder+version+".info", "application/json", jsonOf(t, jsonObject{"Version": version})),
			repository.put(folder+version+".mod", "text/plain", []byte(mod)),
			repository.put(folder+version+".zip", "application/zip", zipOf(t, map[string]string{root + "go.mod": mod, root + "data": noise(300 << 10)})),
		}
	}

	s.checkReleases(t, publish, func(n siteNode) string {
		m := n.machine(t, "SSL_CERT_FILE="+n.ca, "GOPROXY=https://"+siteName, "GOSUMDB=off", "GOTOOLCHAIN=local", "GOFLAGS=-modcacherw")
		saveFile(t, m.home, ".config/go/telemetry/mode", "off")
		var got struct{ Version string }
		must(t, json.Unmarshal([]byte(m.run("go", "mod", "download", "-json", module+"@latest")), &got))
		m.find("go/pkg/mod/example.org/*@" + got.Version + "/data")
		return strings.TrimPrefix(got.Version, "v")
	})
}
