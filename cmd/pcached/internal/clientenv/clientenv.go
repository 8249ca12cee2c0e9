// Package clientenv works out the variables and files that point tools at a node and make them trust it.
package clientenv

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"runtime"
	"slices"
	"strings"
)

var (
	proxyVariables = []string{"http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"}
	// toolProxyVariables each beat proxyVariables in one tool. They are changed only if they are set.
	toolProxyVariables = []string{
		"PIP_PROXY", "CARGO_HTTP_PROXY", "npm_config_proxy", "npm_config_https_proxy", "NPM_CONFIG_PROXY", "NPM_CONFIG_HTTPS_PROXY",
	}
	// rootVariables all get the same file, so it does not matter which of them a tool prefers.
	rootVariables = []string{
		"SSL_CERT_FILE", "CURL_CA_BUNDLE", "GIT_SSL_CAINFO", "REQUESTS_CA_BUNDLE", "PIP_CERT",
		"NODE_EXTRA_CA_CERTS", "npm_config_cafile", "NPM_CONFIG_CAFILE", "CARGO_HTTP_CAINFO", "AWS_CA_BUNDLE",
	}
	// rootFolderVariables are read, and left as they are.
	rootFolderVariables = []string{"SSL_CERT_DIR", "GIT_SSL_CAPATH"}
)

// Config describes the node and the user's present environment.
type Config struct {
	// Proxy is the host:port at which tools reach the node.
	Proxy string
	// CA is the node's certificates, in DER. It is empty if the node intercepts nothing.
	CA     [][]byte
	Getenv func(string) string
	// Folder is where the files go. It is made if it is missing.
	Folder string
	// Container makes the variables for a container that mounts Setup.Mount at ContainerFolder.
	// It inherits the user's roots and no_proxy, and no other setting.
	Container bool
}

// Variable is one variable of the environment.
type Variable struct{ Name, Value string }

// Setup is what tools need in order to use a node.
type Setup struct {
	// Proxy is the node's URL.
	Proxy     *url.URL
	Variables []Variable
	// Roots is the path of the PEM bundle, and Mount the folder that holds it. Both are empty without a CA.
	Roots, Mount string
	// Notes tell the user of settings that were replaced or could not be kept.
	Notes []string

	bundle  []byte
	noProxy []string
	// javaDirect is noProxy as Java and Maven spell it.
	javaDirect string
}

// Prepare writes the files that the variables name. In an environment that
// already has the variables, it gives the same result again.
func Prepare(cfg Config) (*Setup, error) {
	if _, _, err := net.SplitHostPort(cfg.Proxy); err != nil || strings.Trim(cfg.Proxy, addressCharacters) != "" {
		return nil, fmt.Errorf("the proxy's address %+q is not a plain host:port", cfg.Proxy)
	}
	s := &Setup{Proxy: &url.URL{Scheme: "http", Host: cfg.Proxy}, noProxy: noProxyList(cfg.Getenv)}
	inherited := cfg.Getenv
	if cfg.Container {
		inherited = func(string) string { return "" }
	}
	s.setProxy(inherited)
	s.javaDirect = javaNonProxyHosts(javaProperty(inherited, nonProxyHosts), s.noProxy)
	java := javaProxyProperties(s.Proxy, s.javaDirect)
	if len(cfg.CA) > 0 {
		trustStore, err := s.setRoots(cfg)
		if err != nil {
			return nil, err
		}
		java = append(java, javaTrustProperties(trustStore)...)
		// No Xet transfer is cached, and without Xet the client downloads ordinary files.
		s.set(cmp.Or(inherited("HF_HUB_DISABLE_XET"), "1"), "HF_HUB_DISABLE_XET")
		// Schannel refuses a certificate that names no revocation list, as the node's do.
		if runtime.GOOS == "windows" && !cfg.Container {
			s.set("false", "CARGO_HTTP_CHECK_REVOKE")
		}
	}
	s.setJava(inherited, java)
	return s, nil
}

// addressCharacters need no quoting in any snippet.
const addressCharacters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_:[]"

func (s *Setup) set(value string, names ...string) {
	for _, name := range names {
		s.Variables = append(s.Variables, Variable{name, value})
	}
}

func (s *Setup) notef(format string, args ...any) {
	s.Notes = append(s.Notes, fmt.Sprintf(format, args...))
}

func (s *Setup) setProxy(getenv func(string) string) {
	proxy := s.Proxy.String()
	names := slices.Concat(proxyVariables, slices.DeleteFunc(slices.Clone(toolProxyVariables), func(name string) bool { return getenv(name) == "" }))
	s.set(proxy, names...)
	// The note leaves out the old URL, which may hold a password.
	if i := slices.IndexFunc(names, func(name string) bool { return getenv(name) != "" && !strings.Contains(getenv(name), s.Proxy.Host) }); i >= 0 {
		s.notef("%s named another proxy; if that is the only way out, give it to the node as --upstream-proxy", names[i])
	}
	if len(s.noProxy) > 0 {
		s.set(strings.Join(s.noProxy, ","), "no_proxy", "NO_PROXY")
	}
}

// noProxyList joins both spellings of the variable, as tools differ on which one they read.
func noProxyList(getenv func(string) string) []string {
	hosts := unique(strings.Fields(strings.ReplaceAll(getenv("no_proxy")+","+getenv("NO_PROXY"), ",", " ")))
	if slices.Contains(hosts, "*") { // curl understands it only on its own
		return []string{"*"}
	}
	return hosts
}

// unique keeps the first of each text, and drops empty ones.
func unique(texts []string) (kept []string) {
	seen := map[string]bool{"": true}
	for _, text := range texts {
		if !seen[text] {
			seen[text], kept = true, append(kept, text)
		}
	}
	return kept
}

// setRoots gathers the roots, saves them in each form that a tool needs, and returns the path of Java's.
func (s *Setup) setRoots(cfg Config) (trustStore string, _ error) {
	wget, err := readWgetrc(cfg.Getenv)
	if err != nil {
		s.notef("wget's settings are left out: %v", err)
	}
	roots := s.gatherRoots(cfg, wget.roots)
	store, err := openFolder(cfg.Folder, cfg.Container)
	if err != nil {
		return "", err
	}
	defer store.Close()

	s.bundle, s.Mount = roots.pem(), store.path
	keys, keysErr := roots.pkcs12()
	s.Roots, err = store.save(s.bundle, ".pem", public)
	if err = errors.Join(keysErr, err); err != nil {
		return "", err
	}
	s.set(s.Roots, rootVariables...)

	mode := private // the system's settings may hold a password
	if cfg.Container {
		wget, mode = wgetrc{}, public
	}
	if strings.ContainsAny(s.Roots, "\r\n") {
		s.notef("wget will not trust the node, as its settings cannot name a folder that has a line break")
	} else {
		path, err := store.save(wget.trusting(s.Roots), ".wgetrc", mode)
		if err != nil {
			return "", err
		}
		s.set(path, wgetVariable)
	}
	return store.save(keys, ".p12", public)
}
