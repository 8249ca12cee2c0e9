package mirror

import (
	_ "crypto/sha256" // go-digest knows only the hashes that are linked in
	_ "crypto/sha512"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/distribution/reference"
	"github.com/opencontainers/go-digest"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/rules"
)

// Target is what a request to the mirror names.
type Target struct {
	// Registry is a host, with its port unless that is 443. It is empty for a ping that names none.
	Registry string
	// URL is the registry's own, and empty for a ping.
	URL        string
	repository string
	// digest is set if the URL names its content.
	digest digest.Digest
	// tag says that the URL is that of a manifest by its tag.
	tag bool
	// asked is the URL as the client sent it.
	asked *url.URL
}

// maxRegistryBytes fits the longest name in the DNS, and a port.
const maxRegistryBytes = 253 + len(":65535")

var (
	// endpoint matches what the OCI distribution specification lets a client read.
	endpoint = regexp.MustCompile(`^/v2/(.+)/(?:(manifests|blobs|referrers)/([^/]+)|tags/list)$`)

	registryName = regexp.MustCompile(`^` + reference.DomainRegexp.String() + `$`)
	imageName    = regexp.MustCompile(`^` + reference.NameRegexp.String() + `$`)
	tagName      = regexp.MustCompile(`^` + reference.TagRegexp.String() + `$`)
)

// parseTarget builds the registry's URL only from parts that it has checked, so that a client cannot reach any other path there.
func parseTarget(asked *url.URL) (t Target, err error) {
	query, err := url.ParseQuery(asked.RawQuery)
	if err != nil || len(query["ns"]) > 1 {
		return t, failure(http.StatusBadRequest, "The query is malformed, or names more than one registry.")
	}
	t.asked = asked
	if strings.TrimSuffix(asked.Path, "/") == "/v2" {
		if query.Has("ns") {
			t.Registry, err = parseRegistry(query.Get("ns"))
		}
		return t, err
	}
	parts := endpoint.FindStringSubmatch(asked.Path)
	if parts == nil {
		return t, failure(http.StatusNotFound, "The mirror serves manifests, blobs, referrers and lists of tags.")
	}
	if t.Registry, t.repository, err = parseName(parts[1], query); err != nil {
		return t, err
	}
	kind, name := parts[2], parts[3]
	t.URL = "https://" + t.Registry + "/v2/" + t.repository + strings.TrimPrefix(asked.Path, "/v2/"+parts[1])
	named, err := digest.Parse(name)
	if err != nil && kind != "" && (kind != "manifests" || !tagName.MatchString(name)) {
		return t, failure(http.StatusBadRequest, "%q is neither a valid digest nor a manifest's tag.", name)
	}
	if kind == "manifests" || kind == "blobs" {
		if t.tag = err != nil; !t.tag {
			t.digest = named
		}
	} else if query.Del("ns"); len(query) > 0 { // only lists have filters and pages
		t.URL += "?" + query.Encode()
	}
	return t, nil
}

// parseName finds the registry in the query, as containerd gives it, or before the
// repository, as podman does. dockerd gives none, since it mirrors only Docker Hub.
func parseName(name string, query url.Values) (registry, repository string, err error) {
	registry, repository = rules.DockerHub, name
	if first, rest, nested := strings.Cut(name, "/"); query.Has("ns") {
		registry = query.Get("ns")
	} else if nested && (strings.ContainsAny(first, ".:") || first == "localhost") {
		registry, repository = first, rest
	}
	if registry, err = parseRegistry(registry); err != nil {
		return "", "", err
	}
	if registry == rules.DockerHub && !strings.Contains(repository, "/") {
		repository = "library/" + repository
	}
	if len(repository) > reference.RepositoryNameTotalLengthMax || !imageName.MatchString(registry+"/"+repository) {
		return "", "", failure(http.StatusBadRequest, "%q is not the name of a repository.", repository)
	}
	return registry, repository, nil
}

func parseRegistry(typed string) (string, error) {
	canonical, err := httpcache.CanonicalURL("https://" + typed)
	if err != nil || len(typed) > maxRegistryBytes || !registryName.MatchString(typed) || httpcache.Port(canonical) == 0 {
		return "", failure(http.StatusBadRequest, "%q is not a registry, such as ghcr.io or registry.example:5000.", typed)
	}
	_, registry, _ := httpcache.SplitURL(canonical)
	return rules.RegistryHost(registry), nil
}

func hostOf(authority string) string { return (&url.URL{Host: authority}).Hostname() }

var nextLink = regexp.MustCompile(`<([^>]*)>\s*;\s*rel="?next\b`)

// nextPage returns the Link to a list's next page, in the form in which the client asked for this one.
func (t *Target) nextPage(links []string) string {
	found := nextLink.FindStringSubmatch(strings.Join(links, ", "))
	if found == nil {
		return ""
	}
	next, err := url.Parse(found[1])
	if err != nil {
		return ""
	}
	query := next.Query()
	if query.Del("ns"); t.asked.Query().Has("ns") {
		query.Set("ns", t.asked.Query().Get("ns"))
	}
	return "<" + (&url.URL{Path: t.asked.Path, RawQuery: query.Encode()}).String() + `>; rel="next"`
}
