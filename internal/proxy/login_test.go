package proxy_test

import (
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/rules"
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

// visit asks for a path, and wants a body.
type visit func(path, want string, fields ...string)

// newVisitor returns a client with a connection of its own.
func newVisitor(t *testing.T, n *nodetest.Node, http2 bool, base string) visit {
	client := nodetest.Through(n.ProxyAddr().String())
	transport, _ := client.Transport.(*http.Transport)
	transport.TLSClientConfig, transport.ForceAttemptHTTP2 = n.TLS(), http2
	t.Cleanup(client.CloseIdleConnections)
	return func(path, want string, fields ...string) {
		t.Helper()
		req, err := http.NewRequest(http.MethodGet, base+path, nil)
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

func TestARedirectIsNotFollowedIntoALogin(t *testing.T) {
	t.Parallel()
	site := nodetest.StartOrigin(t, windowsSite())
	front := nodetest.StartOrigin(t, answering(302, "moved", "Location: "+site.URL+"/file"))
	n := nodetest.Start(t, func(cfg *node.Config) { cfg.AllowOrigins = nil },
		nodetest.WithRules(t, nil, rules.Spec{Hosts: []string{"127.0.0.1"}, Path: `\.tgz$`, Lifetime: "1h", FollowRedirects: true}))
	ann := newVisitor(t, n, false, "")
	ann(site.URL+"/login", "ann", "Authorization: NTLM ann")
	ann(front.URL+"/a.tgz", "moved")
	newVisitor(t, n, false, "")(front.URL+"/a.tgz", "moved")
}

// The first request's redirect is followed only after a second, on the same connection, has logged in.
func TestARequestFromBeforeALoginStaysAnonymous(t *testing.T) {
	t.Parallel()
	site, entered, loggedIn := windowsSite(), make(chan struct{}), make(chan struct{})
	origin := nodetest.StartSecureOrigin(t, false, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/a.tgz" {
			site(w, r)
			return
		}
		close(entered)
		<-loggedIn
		answering(302, "", "Location: /open")(w, r)
	})
	n := nodetest.Start(t, origin.Trusted,
		nodetest.WithRules(t, []string{"127.0.0.1"}, rules.Spec{Hosts: []string{"127.0.0.1"}, Path: `\.tgz$`, Lifetime: "1h", FollowRedirects: true}))
	ann := newVisitor(t, n, true, origin.URL)
	var first sync.WaitGroup
	first.Go(func() { ann("/a.tgz", "stranger") })
	<-entered
	ann("/login", "ann", "Authorization: NTLM ann")
	close(loggedIn)
	first.Wait()
}

func TestAChallengeInMidUploadKeepsItsConnection(t *testing.T) {
	t.Parallel()
	client, origin := newRig(t).begin(request("POST", "/", "Authorization: NTLM one", "Content-Length: 4") + "fo")
	origin.expect("fo").send("HTTP/1.1 401 Unauthorized\nWWW-Authenticate: NTLM two\nContent-Length: 0\n\n")
	time.Sleep(100 * time.Millisecond) // net/http would give up on the upload after 50 ms
	client.send("rm").open(401)
	client.send(request("GET", "/", "Authorization: NTLM three"))
	origin.expect("rm").head()
	origin.send(okay)
	client.answer(200, "ok")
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
			connect := func(n *nodetest.Node) visit { return newVisitor(t, n, c.clientHTTP2, origin.URL) }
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
