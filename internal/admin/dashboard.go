package admin

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/metrics"
)

// hottestShown is how many objects the dashboard lists.
const hottestShown = 10

// Dashboard answers GET /api/v1/dashboard.
type Dashboard struct {
	Status Status `json:"status"`
	// Proxy is the host:port at which the caller reaches the proxy.
	Proxy string `json:"proxy"`
	// History is oldest first. Its last sample is the current one.
	History  []Sample    `json:"history"`
	Results  []Answers   `json:"results"`
	KeySpace KeySpace    `json:"key_space"`
	Hottest  []HotObject `json:"hottest"`
	Uncached []Uncached  `json:"uncached"`
	// LargeUncached has the most bytes first.
	LargeUncached []LargeUncached `json:"large_uncached"`
}

// Answers counts the requests and bytes of this node's clients that had one result.
type Answers struct {
	Result   string  `json:"result"`
	Requests float64 `json:"requests"`
	Bytes    float64 `json:"bytes"`
}

// KeySpace gives the positions of this node and its peers in the key space.
type KeySpace struct {
	Key string `json:"key"`
	// Share is the part of all keys whose home is this node.
	Share float64 `json:"share"`
	Peers []Peer  `json:"peers"`
}

// Peer is a member of the routing table, or the far end of a link.
type Peer struct {
	Node
	Key  string `json:"key"`
	Link bool   `json:"link"`
}

// HotObject is an object in demand that this node holds as home or replica.
type HotObject struct {
	URL string `json:"url"`
	// Redacted says that a possible secret was removed from URL, so it cannot be used to locate the object.
	Redacted bool    `json:"redacted"`
	Key      string  `json:"key"`
	Role     string  `json:"role"`
	Rate     float64 `json:"rate"`
	// Replicas is a lower bound unless this node is the home.
	Replicas int    `json:"replicas"`
	Version  uint64 `json:"version"`
	Bytes    int64  `json:"bytes"`
}

func (s *server) dashboard(w http.ResponseWriter, r *http.Request) {
	span, err := time.ParseDuration(cmp.Or(r.URL.Query().Get("span"), maxSpan.String()))
	if err != nil || span <= 0 || span > maxSpan {
		refuse(w, http.StatusBadRequest, "span: give a time of up to an hour, such as 15m")
		return
	}
	proxy, _ := s.proxyFor(r)
	reply(w, http.StatusOK, Dashboard{
		Status: s.Status(), Proxy: cmp.Or(proxy, s.Proxy.String()), History: s.History.over(span),
		Results: s.results(), KeySpace: s.keySpace(), Hottest: s.hottest(), Uncached: s.uncached(), LargeUncached: s.largeUncached(),
	})
}

func (s *server) results() (results []Answers) {
	for result := range metrics.Results {
		results = append(results, Answers{result.String(), metrics.Count(s.Metrics.Requests[result]), metrics.Count(s.Metrics.ResponseBytes[result])})
	}
	return results
}

func (s *server) keySpace() KeySpace {
	view, links := s.Holdings.Router.View(), s.Holdings.Router.Links()
	space := KeySpace{Key: view.Self.String(), Share: s.Holdings.Router.Roster().Share(), Peers: []Peer{}}
	for i, contact := range slices.Concat(links, view.Peers) {
		space.Peers = append(space.Peers, Peer{NodeOf(contact), contact.Key.String(), i < len(links)})
	}
	slices.SortStableFunc(space.Peers, func(a, b Peer) int { return strings.Compare(a.Key, b.Key) })
	space.Peers = slices.CompactFunc(space.Peers, func(a, b Peer) bool { return a.Key == b.Key })
	return space
}

func (s *server) hottest() []HotObject {
	objects := []HotObject{}
	for _, hot := range s.Loop.Hottest(hottestShown) {
		e := hot.Entry
		arrived, _ := e.Blob.Progress()
		shown := HotObject{
			Key: e.ID.Key.String(), Role: string(s.Holdings.Role(e)), Rate: hot.Rate, Replicas: hot.Replicas, Version: e.Version, Bytes: max(e.Size, arrived),
		}
		shown.URL, shown.Redacted = journal.Shown(e.URL)
		objects = append(objects, shown)
	}
	return objects
}
