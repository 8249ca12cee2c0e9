// Package admin serves a node's health, metrics, API, dashboard, PAC file and CA certificate.
package admin

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/pcache/pcache/internal/holding"
	"github.com/pcache/pcache/internal/inventory"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/locate"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/piece"
	"github.com/pcache/pcache/internal/purge"
	"github.com/pcache/pcache/internal/remedy"
	"github.com/pcache/pcache/internal/replicate"
	"github.com/pcache/pcache/internal/warm"
)

// Config is what the admin port shows.
type Config struct {
	// Settings returns the present ones.
	Settings func() Settings
	// Proxy is the address that the proxy is bound to.
	Proxy netip.AddrPort
	// CA returns the certificate that clients must trust, in PEM, or fs.ErrNotExist.
	CA        func() ([]byte, error)
	Status    func() Status
	Ready     func() bool
	Holdings  *holding.Holdings
	Pieces    *piece.Swarm
	Purger    *purge.Purger
	Locator   *locate.Locator
	Loop      *replicate.Loop
	Journal   *journal.Journal
	Metrics   *metrics.Metrics
	History   *History
	Inventory *inventory.Inventory
	Warmer    *warm.Warmer
	// Admits reports whether a client may use the proxy.
	Admits func(netip.Addr) bool
}

// Settings are what can change while the port serves.
type Settings struct {
	// Token lets other machines change and list the cluster. If it is empty, only this machine may.
	Token string
	// The remedies for uncached responses start from these.
	remedy.Settings
}

type server struct {
	Config
	// warming has a place for each target that is being warmed.
	warming chan struct{}
}

// Handler returns the admin port's routes.
func Handler(cfg Config) http.Handler {
	s := &server{cfg, make(chan struct{}, maxWarming)}
	api := http.NewServeMux()
	api.HandleFunc("GET /api/v1/status", func(w http.ResponseWriter, _ *http.Request) { reply(w, http.StatusOK, s.Status()) })
	api.HandleFunc("GET /api/v1/object", s.withURL(s.object))
	api.HandleFunc("DELETE /api/v1/object", s.withURL(s.purge))
	api.HandleFunc("GET /api/v1/locate", s.withURL(s.locate))
	api.HandleFunc("GET /api/v1/dashboard", s.dashboard)
	api.HandleFunc("GET /api/v1/objects", s.restricted(s.objects))
	api.HandleFunc("DELETE /api/v1/objects", s.purgePrefix)
	api.HandleFunc("GET /api/v1/members", s.restricted(s.members))
	api.HandleFunc("GET /api/v1/traffic", s.restricted(s.traffic))
	api.HandleFunc("POST /api/v1/warm", s.warm)
	api.HandleFunc("DELETE /api/v1/pin", s.unpin)
	api.HandleFunc("GET /{$}", page)
	api.HandleFunc("GET /assets/{file}", page)

	mux := http.NewServeMux()
	mux.Handle("/", s.guard(api))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "serving") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if !s.Ready() {
			http.Error(w, "not joined yet", http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ready")
	})
	mux.HandleFunc("GET /proxy.pac", s.pac)
	mux.HandleFunc("GET /ca.pem", s.certificate)
	// Compressing a few kilobytes would cost more memory than the rest of an idle node's heap.
	mux.Handle("GET /metrics", promhttp.HandlerFor(cfg.Metrics.Registry, promhttp.HandlerOpts{DisableCompression: true}))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		mux.ServeHTTP(w, r)
	})
}

func reply[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the caller may have left
}

// Failure is the body of every refusal.
type Failure struct {
	Error string `json:"error"`
}

func refuse(w http.ResponseWriter, status int, why string) { reply(w, status, Failure{why}) }
