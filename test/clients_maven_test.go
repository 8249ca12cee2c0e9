//go:build clients

package test

import (
	"crypto/sha1"
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

// mavenCentral answers under two names, with the fields captured in cljdoc/cljdoc#1121.
type mavenCentral struct{ files shelf }

func (c *mavenCentral) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	nodetest.AddFields(w.Header(), "Vary: Accept-Encoding")
	c.files.ServeHTTP(w, r)
}

// put adds a file and its checksum.
func (c *mavenCentral) put(path, kind string, content []byte) {
	c.files.put("/maven2/"+path, kind, content)
	c.files.put("/maven2/"+path+".sha1", "text/plain", fmt.Appendf(nil, "%x", sha1.Sum(content)))
}

func (c *mavenCentral) release(group, artifact, version string, jar []byte) {
	folder := strings.ReplaceAll(group, ".", "/") + "/" + artifact
	name := folder + "/" + version + "/" + artifact + "-" + version
	c.put(name+".jar", "application/java-archive", jar)
	c.put(name+".pom", "text/xml", []byte(pomOf(group, artifact, version, "")))
	c.put(folder+"/maven-metadata.xml", "text/xml", fmt.Appendf(nil,
		"<metadata><versioning><release>%s</release><versions><version>%[1]s</version></versions></versioning></metadata>", version))
}

func pomOf(group, artifact, version, rest string) string {
	return fmt.Sprintf("<project><modelVersion>4.0.0</modelVersion><groupId>%s</groupId><artifactId>%s</artifactId><version>%s</version>%s</project>",
		group, artifact, version, rest)
}

func TestClientMaven(t *testing.T) {
	var central mavenCentral
	s := startSite(t, 2, "maven", &central)
	// Maven adds this to every extension.
	central.release("org.codehaus.plexus", "plexus-utils", "1.1", zipOf(t, map[string]string{"empty": ""}))

	trustStores := map[siteNode]string{}
	for _, n := range s.nodes {
		trustStores[n] = filepath.Join(t.TempDir(), "roots.p12")
		newMachine(t).run("keytool", "-importcert", "-noprompt", "-file", n.ca, "-keystore", trustStores[n], "-storepass", "changeit")
	}
	// An extension is the one kind of jar that Maven fetches without a plugin.
	build := func(n siteNode, host, version string, jar []byte) {
		proxy, err := url.Parse(n.proxy)
		must(t, err)
		m := newMachine(t, "MAVEN_OPTS=-XX:TieredStopAtLevel=1 -Djavax.net.ssl.trustStorePassword=changeit -Djavax.net.ssl.trustStore="+trustStores[n])
		settings := saveFile(t, m.home, "settings.xml", fmt.Sprintf(`<settings><localRepository>%s/repository</localRepository>
<proxies><proxy><protocol>https</protocol><host>%s</host><port>%s</port></proxy></proxies>
<mirrors><mirror><id>mock</id><mirrorOf>*</mirrorOf><url>https://%s/maven2</url></mirror></mirrors></settings>`, m.home, proxy.Hostname(), proxy.Port(), host))
		saveFile(t, m.home, "pom.xml", pomOf("example", "app", "1", `<build><extensions><extension>
<groupId>example</groupId><artifactId>greeting</artifactId><version>RELEASE</version></extension></extensions></build>`))
		m.run("mvn", "--batch-mode", "--strict-checksums", "--settings", settings, "validate")
		if m.read("repository/example/greeting/"+version+"/*.jar") != string(jar) {
			t.Errorf("through %s the jar has other bytes", n.proxy)
		}
	}

	// The second release is asked for under one of Central's names on each node.
	for version, hosts := range [][]string{{siteName, siteName}, {siteName, cdnName}} {
		version, jar := fmt.Sprint("1.", version), zipOf(t, map[string]string{"data": noise(artefactSize)})
		central.release("example", "greeting", version, jar)
		s.wantShared(t, func(n siteNode) {
			build(n, hosts[0], version, jar)
			hosts = hosts[1:]
		})
	}
}

// Debian's Maven is older than 3.9, from which every request says no-store (apache/maven-resolver, HttpTransporter.java).
func TestClientOfMavenCentral(t *testing.T) {
	var central mavenCentral
	s := startSite(t, 2, "maven", &central)
	jar := noise(artefactSize)
	central.release("example", "greeting", "1.0", []byte(jar))
	s.wantShared(t, func(n siteNode) {
		n.wantBody(t, jar, "https://"+siteName+"/maven2/example/greeting/1.0/greeting-1.0.jar",
			"--header", "Cache-Control: no-cache, no-store", "--header", "Pragma: no-cache")
	})
}
