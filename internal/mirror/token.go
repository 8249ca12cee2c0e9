package mirror

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/origin"
)

const (
	maxTokenBytes = 16 << 10
	// maxTokenAnswer has room for a token under both of its names.
	maxTokenAnswer = 64 << 10
	tokenTimeout   = 30 * time.Second
	// A token that states no lifetime has 60 s (the distribution project's token specification).
	defaultTokenLifetime, maxTokenLifetime = time.Minute, time.Hour
)

// answer meets a registry's challenge. The grant is empty if that cannot be done, or the token server refuses.
func (m *Mirror) answer(ctx context.Context, p *Pull, refusal *cache.Response) (grant, error) {
	offered, key := parseChallenges(refusal.Header["Www-Authenticate"]), p.grantKey()
	if offered["bearer"] == nil {
		if offered["basic"] == nil || !p.credentials.given() {
			return grant{}, nil
		}
		login := grant{authorization: p.credentials.field, until: time.Now().Add(defaultTokenLifetime)}
		m.grants.Add(key, login)
		return login, nil
	}
	local := m.mayStayLocal(p, refusal)
	result := m.grants.pending.DoChan(key, func() (any, error) {
		if known, ok := m.grants.get(key); ok { // another pull got it since this one was refused
			return known, nil
		}
		// Others may be waiting, so the fetch outlives this client.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tokenTimeout)
		defer cancel()
		fresh, err := m.fetchToken(ctx, p, offered["bearer"], local)
		if fresh.authorization != "" {
			m.grants.Add(key, fresh)
		}
		return fresh, err
	})
	select {
	case done := <-result:
		fresh, _ := done.Val.(grant)
		return fresh, done.Err
	case <-ctx.Done():
		return grant{}, ctx.Err()
	}
}

// fetchToken asks the server that the registry itself named, which is where the client would have sent its login.
func (m *Mirror) fetchToken(ctx context.Context, p *Pull, challenge map[string]string, local bool) (grant, error) {
	realm, err := tokenURL(p, challenge)
	if err != nil {
		return grant{}, err
	}
	out := origin.Request{Method: http.MethodGet, URL: realm.String(), Header: http.Header{}, Local: local}
	for _, name := range [...]string{"User-Agent", "Via"} {
		if values, ok := p.header[name]; ok {
			out.Header[name] = values
		}
	}
	if p.credentials.given() {
		out.Header.Set("Authorization", p.credentials.field)
	}
	asked, way := time.Now(), &trail{mirror: m, pull: p, out: out, public: true}
	resp, err := way.follow(ctx)
	if err != nil {
		return grant{}, err
	}
	defer resp.Body.Close()
	defer context.AfterFunc(ctx, func() { _ = resp.Body.Close() })()
	switch {
	case resp.Status == http.StatusTooManyRequests:
		return grant{}, failure(resp.Status, "The token server of %s has had too many requests.", p.Registry)
	case resp.Status >= http.StatusInternalServerError:
		return grant{}, &Error{Status: http.StatusBadGateway, Explain: fmt.Sprintf("The token server of %s answered %d.", p.Registry, resp.Status), down: true}
	case resp.Status != http.StatusOK:
		return grant{}, nil
	}
	token, lifetime := readToken(resp.Body)
	if token == "" {
		return grant{}, failure(http.StatusBadGateway, "The token server of %s gave no valid token of at most %d bytes.", p.Registry, maxTokenBytes)
	}
	// The last quarter is left to the downloads that began with it.
	return grant{"Bearer " + token, way.public && !p.credentials.given(), asked.Add(lifetime - lifetime/4)}, nil
}

func tokenURL(p *Pull, challenge map[string]string) (*url.URL, error) {
	realm, err := url.Parse(challenge["realm"])
	if err != nil || realm.Hostname() == "" || realm.User != nil || realm.Scheme != "https" && realm.Scheme != "http" {
		return nil, failure(http.StatusBadGateway, "%s names no valid token server.", p.Registry)
	}
	if realm.Scheme != "https" && p.credentials.given() {
		return nil, failure(http.StatusBadGateway, "The token server of %s is plain HTTP, so the mirror sends it no login.", p.Registry)
	}
	query := realm.Query()
	if service := challenge["service"]; service != "" {
		query.Set("service", service)
	}
	// Like containerd, ask for both: public.ecr.aws names a scope of its own, and others name none.
	scopes := append(strings.Fields(challenge["scope"]), "repository:"+p.repository+":pull")
	slices.Sort(scopes)
	query["scope"] = slices.Compact(scopes)
	realm.RawQuery, realm.Fragment = query.Encode(), ""
	return realm, nil
}

// readToken returns no token unless it is fit for a field.
func readToken(body io.Reader) (token string, lifetime time.Duration) {
	var answer struct {
		Token       string      `json:"token"`
		AccessToken string      `json:"access_token"`
		ExpiresIn   json.Number `json:"expires_in"`
	}
	err := json.NewDecoder(io.LimitReader(body, maxTokenAnswer)).Decode(&answer)
	if token = cmp.Or(answer.Token, answer.AccessToken); err != nil || len(token) > maxTokenBytes || !httpguts.ValidHeaderFieldValue(token) {
		return "", 0
	}
	if seconds, err := answer.ExpiresIn.Float64(); err == nil && seconds > 0 {
		return token, time.Duration(min(seconds, maxTokenLifetime.Seconds()) * float64(time.Second))
	}
	return token, defaultTokenLifetime
}
