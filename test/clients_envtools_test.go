//go:build clients

package test

import (
	"crypto/rand"
	"fmt"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// envSite is an origin with something for each tool, and a node that intercepts siteName and tunnels tokenName.
type envSite struct {
	*site
	files shelf
	node  *daemon
}

func startEnvSite(t *testing.T) *envSite {
	s := &envSite{}
	s.site = startSite(t, 1, "", &s.files)
	parent := httptest.NewServer(s.parentProxy(t))
	t.Cleanup(parent.Close)
	s.node = startDaemon(t, nil, "--intercept", siteName, "--origin-ca", s.certificate, "--upstream-proxy", parent.URL)
	for path, text := range map[string]string{
		"/hello":                            "hello",
		"/project/info/refs":                strings.Repeat("1", 40) + "\trefs/heads/hello\n",
		"/project/HEAD":                     "ref: refs/heads/hello\n",
		"/example.org/hello/@v/list":        "v1.0.0\n",
		"/example.org/hello/@v/v1.0.0.info": `{"Version": "v1.0.0"}`,
		"/example.org/hello/@v/v1.0.0.mod":  "module example.org/hello\n",
		"/simple/hello/":                    `<!DOCTYPE html><a href="/hello-1.0-py3-none-any.whl">hello</a>`,
		"/npm/hello":                        `{"name": "hello", "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": {"name": "hello", "version": "1.0.0"}}}`,
	} {
		kind := "application/octet-stream"
		if strings.HasPrefix(path, "/simple") {
			kind = "text/html"
		}
		s.files.put(path, kind, []byte(text))
	}
	return s
}

const javaFetcher = `class Fetch {
	public static void main(String[] args) throws Exception {
		var uri = java.net.URI.create(args[0]);
		System.out.println(java.net.ProxySelector.getDefault().select(uri).get(0).type());
		if (args.length == 1) uri.toURL().openStream().transferTo(System.out);
	}
}`

func TestClientEnvTools(t *testing.T) {
	s := startEnvSite(t)
	// Each line prints "hello" if it got an answer from $SITE. The variable names
	// the origin's own certificate, as a company's root would be named before.
	for _, tool := range []struct{ name, variable, line string }{
		{"curl", "CURL_CA_BUNDLE", `curl -fsS $SITE/hello`},
		{"wget", "SSL_CERT_FILE", `wget --tries=1 -O - $SITE/hello`},
		{"git", "GIT_SSL_CAINFO", `git ls-remote $SITE/project`},
		{"go", "SSL_CERT_FILE", `go telemetry off; GOPROXY=$SITE GOSUMDB=off GOTOOLCHAIN=local go list -m example.org/hello@latest`},
		{"pip", "REQUESTS_CA_BUNDLE", `PIP_CONFIG_FILE=/dev/null pip index versions --disable-pip-version-check --retries=0 --index-url $SITE/simple hello`},
		{"npm", "NPM_CONFIG_CAFILE", `echo cafile=/etc/ssl/certs/ca-certificates.crt > .npmrc; npm view --no-update-notifier --fetch-retries=0 --registry $SITE/npm hello name`},
		// Before 1.68, an index over HTTP is an unstable feature.
		{"cargo", "CARGO_HTTP_CAINFO", `RUSTC_BOOTSTRAP=1 cargo -Z sparse-registry search --index sparse+$SITE/index/ hello`},
		{"java", "SSL_CERT_FILE", `java Fetch.java $SITE/hello`},
	} {
		t.Run(tool.name, func(t *testing.T) {
			m := envUser(t, s.node.Admin, tool.variable+"="+s.certificate, "XDG_CACHE_HOME="+filepath.Join(t.TempDir(), awkwardName))
			saveFile(t, m.home, "Fetch.java", javaFetcher)
			s.files.put("/api/v1/crates", "application/json", []byte(`{"crates": [{"name": "hello", "max_version": "1.0.0"}], "meta": {"total": 1}}`))
			for _, host := range []string{siteName, tokenName} {
				s.files.put("/index/config.json", "application/json", jsonOf(t, jsonObject{"dl": "https://" + host, "api": "https://" + host}))
				if got := m.run("sh", "-ec", `eval "$(pcached env)"; SITE=https://`+host+"; "+tool.line); !strings.Contains(got, "hello") {
					t.Errorf("from %s: %s", host, got)
				}
			}
		})
	}
}

func TestClientEnvKeepsJavasSettings(t *testing.T) {
	s := startEnvSite(t)
	for _, kind := range []string{"JKS", "PKCS12"} {
		m := envUser(t, s.node.Admin, "no_proxy=.corp.example:443,172.16.0.0/12",
			"JAVA_TOOL_OPTIONS=-Dhttp.nonProxyHosts=old.example -Dhttps.proxyPort=1",
			"JDK_JAVA_OPTIONS='-Djavax.net.ssl.trustStore=old store' -Djavax.net.ssl.trustStorePassword=sesame")
		saveFile(t, m.home, "Fetch.java", javaFetcher)
		m.run("keytool", "-importcert", "-noprompt", "-file", s.certificate, "-keystore", "old store", "-storetype", kind, "-storepass", "sesame")
		script := "javac Fetch.java; for host in " + siteName + " " + tokenName + "; do java Fetch https://$host/hello; done; " +
			"for host in old.example corp.example a.corp.example 172.31.0.1 172.32.0.1; do java Fetch https://$host only-the-route; done"
		if got := output(t, m.pcached("exec", "--", "sh", "-ec", script)); got != "HTTP\nhelloHTTP\nhelloDIRECT\nDIRECT\nDIRECT\nDIRECT\nHTTP\n" {
			t.Errorf("with %s, got %q", kind, got)
		}
	}
}

func TestClientEnvSnippets(t *testing.T) {
	s := startEnvSite(t)
	user := func(t *testing.T) *machine {
		return envUser(t, s.node.Admin, "no_proxy=direct.example,.a<&%b.example", "XDG_CACHE_HOME="+filepath.Join(t.TempDir(), awkwardName))
	}

	t.Run("maven", func(t *testing.T) {
		const parent = "<groupId>example</groupId><artifactId>parent</artifactId><version>1</version>"
		project := func(body string) string { return "<project><modelVersion>4.0.0</modelVersion>" + body + "</project>" }
		pom := s.files.put("/example/parent/1/parent-1.pom", "text/xml", []byte(project(parent+"<packaging>pom</packaging>")))
		m := user(t)
		saveFile(t, m.home, "pom.xml", project("<parent>"+parent+"</parent><artifactId>child</artifactId>"+
			"<repositories><repository><id>central</id><url>https://"+siteName+"</url></repository></repositories>"))
		saveFile(t, m.home, "settings.xml", output(t, m.pcached("env", "--format=maven")))
		output(t, m.pcached("exec", "--", "mvn", "--batch-mode", "--settings=settings.xml", "-Dmaven.repo.local=repository", "validate"))
		s.wantGets(t, 1, pom)
	})

	t.Run("apt", func(t *testing.T) {
		m := user(t)
		roots := saveFile(t, m.home, "roots.pem", output(t, m.pcached("env", "--format=pem")))
		snippet := strings.ReplaceAll(output(t, m.pcached("env", "--format=apt")), "/etc/apt/pcache-roots.pem", roots)
		// Dir leaves out this machine's own settings.
		m.env = append(m.env, "APT_CONFIG="+saveFile(t, m.home, "apt.conf", fmt.Sprintf("Dir %q; APT::Sandbox::User \"root\";\n%s", m.home, snippet)))
		m.run("/usr/lib/apt/apt-helper", "download-file", "https://"+siteName+"/hello", "got")
		if direct := m.run("apt-config", "dump", "Acquire::https::Proxy"); m.read("got") != "hello" || !strings.Contains(direct, `direct.example "DIRECT"`) {
			t.Errorf("got %q with\n%s", m.read("got"), direct)
		}
	})

	t.Run("dockerd", func(t *testing.T) {
		m := user(t)
		snippet := output(t, m.pcached("env", "--format=dockerd"))
		unit := saveFile(t, m.home, "daemon.service", snippet+"ExecStart=/bin/true\n")
		complaints, err := m.command("systemd-analyze", "verify", unit).CombinedOutput()
		if err != nil || strings.Contains(string(complaints), "daemon.service") || !strings.Contains(snippet, "HTTPS_PROXY=http://"+s.node.Proxy) {
			t.Errorf("%v\n%s\n%s", err, complaints, snippet)
		}
	})

	t.Run("curl", func(t *testing.T) {
		m := user(t)
		saveFile(t, m.home, ".curlrc", output(t, m.pcached("env", "--format=curl")))
		if got := m.run("curl", "-fsS", "--proxy", s.node.Proxy, "https://"+siteName+"/hello"); got != "hello" {
			t.Errorf("got %q", got)
		}
	})
}

func TestClientEnvFileForDocker(t *testing.T) {
	s := startEnvSite(t)
	m := envUser(t, s.node.Admin, "JAVA_TOOL_OPTIONS=-javaagent:/only/on/the/host.jar")
	// The image has this machine's curl and wget, and no roots.
	image := "pcache-env-test-" + strings.ToLower(rand.Text())
	m.run("sh", "-ec", `tar -ch $(for p in /usr/bin/curl /usr/bin/wget; do echo $p; ldd $p | grep -o '/[^ ]*'; done | sort -u) | docker import - `+image)
	t.Cleanup(func() { output(t, exec.Command("docker", "rmi", image)) })

	file := output(t, m.pcached("env", "--format=docker"))
	if strings.Contains(file, "javaagent") || strings.Contains(file, m.home) {
		t.Errorf("the file names something of the host:\n%s", file)
	}
	run := []string{
		"run", "--rm", "--network=host", "--user=65534", "--env-file", saveFile(t, m.home, "pcache.env", file),
		"--volume", m.home + "/.cache/pcache-env/roots:/etc/pcache-roots:ro", image,
	}
	for _, tool := range [][]string{{"curl", "-fsS"}, {"wget", "--tries=1", "-O", "-"}} {
		if got := m.run("docker", slices.Concat(run, tool, []string{"https://" + siteName + "/hello"})...); got != "hello" {
			t.Errorf("%s got %q", tool[0], got)
		}
	}
}
