package proxy_test

import (
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

// windowsSite treats a connection as logged in from its first NTLM or Negotiate
// request on, and marks every page as fit to share.
func windowsSite() http.HandlerFunc {
	var users sync.Map // by the connection's far end
	return func(w http.ResponseWriter, r *http.Request) {
		if _, user, ok := strings.Cut(r.Header.Get("Authorization"), " "); ok {
			users.Store(r.RemoteAddr, user)
		}
		switch user, known := users.Load(r.RemoteAddr); {
		case known:
			answering(200, user.(string), "Cache-Control: public, max-age=600")(w, r)
		case r.URL.Path == "/open":
			answering(200, "stranger", "Cache-Control: public, max-age=600")(w, r)
		default:
			answering(401, "who?", "Www-Authenticate: Negotiate", "Www-Authenticate: NTLM")(w, r)
		}
	}
}

func TestALoginBelongsToOneClientConnection(t *testing.T) {
	t.Parallel()
	for route, c := range map[string]struct{ secure, clientHTTP2, originHTTP2 bool }{
		"plain": {}, "tunnel": {true, false, false}, "tunnel, 1.1 to 2": {true, false, true}, "tunnel, 2 to 1.1": {true, true, false}, "tunnel, 2 to 2": {true, true, true},
	} {
		t.Run(route, func(t *testing.T) {
			t.Parallel()
			origin, options := nodetest.StartOrigin(t, windowsSite()), []nodetest.Option{}
			if c.secure {
				origin = nodetest.StartSecureOrigin(t, c.originHTTP2, windowsSite())
				options = append(options, interceptingLoopback(t), origin.Trusted)
			}
			nodes := nodetest.StartCluster(t, 2, options...).Nodes
			connect := func(n *nodetest.Node) func(path, want string, fields ...string) {
				client := nodetest.Through(n.ProxyAddr().String())
				transport, _ := client.Transport.(*http.Transport)
				transport.TLSClientConfig, transport.ForceAttemptHTTP2 = n.TLS(), c.clientHTTP2
				t.Cleanup(client.CloseIdleConnections)
				return func(path, want string, fields ...string) {
					t.Helper()
					req, err := http.NewRequest(http.MethodGet, origin.URL+path, nil)
					must(t, err)
					nodetest.AddFields(req.Header, fields...)
					resp, err := client.Do(req)
					must(t, err)
					defer resp.Body.Close()
					if body, err := io.ReadAll(resp.Body); string(body) != want {
						t.Errorf("%s: got %q, %v (%s); want %q", path, body, err, resp.Header.Get("Cache-Status"), want)
					}
				}
			}
			ann, bob, near, far := connect(nodes[0]), connect(nodes[0]), connect(nodes[0]), connect(nodes[1])
			near("/open", "stranger")
			ann("/first", "ann", "Authorization: NTLM ann")
			bob("/open", "bob", "Authorization: negotiate bob")
			for _, path := range []string{"/first", "/second"} {
				ann(path, "ann")
				bob(path, "bob")
				near(path, "who?")
				far(path, "who?")
			}
			ann("/open", "ann")
			near("/open", "stranger")
			far("/open", "stranger")
		})
	}
}

func TestALoginsConnectionsCloseTogether(t *testing.T) {
	t.Parallel()
	login := request("GET", "/", "Authorization: NTLM a")
	logIn := func(t *testing.T) (r *rig, client, origin *wire) {
		r = newRig(t)
		client, origin = r.begin(login)
		origin.send(okay)
		client.answer(200, "ok")
		return r, client, origin
	}
	t.Run("the client leaves", func(t *testing.T) {
		_, client, origin := logIn(t)
		client.hangUp()
		origin.expectEnd()
	})
	t.Run("the origin closes", func(t *testing.T) {
		_, client, origin := logIn(t)
		origin.hangUp()
		client.expectEnd()
	})
	t.Run("the origin says that it will", func(t *testing.T) {
		_, client, origin := logIn(t)
		client.send(request("GET", "/"))
		origin.head()
		origin.send("HTTP/1.1 200 OK\nConnection: close\nContent-Length: 2\n\nok")
		if !client.answer(200, "ok").Close {
			t.Error("the client is not told")
		}
		client.expectEnd()
	})
	t.Run("the origin closes as a request leaves", func(t *testing.T) {
		_, client, origin := logIn(t)
		client.send(request("GET", "/"))
		origin.head()
		origin.hangUp()
		client.expectEnd() // and not a stranger's page, from a new connection
	})
	t.Run("other origins are still cached", func(t *testing.T) {
		r, client, _ := logIn(t)
		client.host = strings.TrimPrefix(nodetest.StartOrigin(t, nodetest.Fresh()).URL, "http://")
		client.send(request("GET", "/a")).answer(200, "/a")
		if !r.Get("http://" + client.host + "/a").Hit() {
			t.Error("no hit")
		}
	})
}

// RFC 4559 §6.
func TestAChallengeSaysThatLoginsWork(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for challenge, want := range map[string]string{`Basic realm="NTLM, a", NTLM`: "Session-Based-Authentication", `Basic realm="a, NTLM"`: ""} {
		client, origin := r.begin(request("GET", "/"))
		origin.send("HTTP/1.1 401 Unauthorized\nConnection: close\nContent-Length: 0\nWWW-Authenticate: " + challenge + "\n\n")
		if got := client.open(401).Header.Get("Proxy-Support"); got != want {
			t.Errorf("%s: got %q", challenge, got)
		}
	}
}
