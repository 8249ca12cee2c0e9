package admin

import (
	"net/http"
	"strings"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/holding"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
)

// Node names a member. Both fields are empty for a node that works alone.
type Node struct {
	ID        string   `json:"id"`
	Addresses []string `json:"addresses"`
}

// NodeOf describes a contact.
func NodeOf(c dht.Contact) Node {
	return Node{ID: c.ID.String(), Addresses: append([]string{}, c.Addrs...)}
}

// Status answers GET /api/v1/status.
type Status struct {
	Node
	Version       string  `json:"version"`
	UptimeSeconds float64 `json:"uptime_seconds"`
	Proxy         string  `json:"proxy"`
	Ready         bool    `json:"ready"`
	Weight        float64 `json:"weight"`

	Peers       int `json:"peers"`
	Links       int `json:"links"`
	Connections int `json:"connections"`
	ClusterSize int `json:"cluster_size"`
	// Members is how many nodes the roster lists, this one included.
	Members int `json:"members"`

	Policy string `json:"policy"`
	// RequestRate is how many requests a second the cluster's homes and replicas answer.
	RequestRate      float64 `json:"request_rate"`
	MeanHops         float64 `json:"mean_hops"`
	EntropyBits      float64 `json:"entropy_bits"`
	Replicas         float64 `json:"replicas"`
	ReplicaBudget    float64 `json:"replica_budget"`
	TargetOutOfReach bool    `json:"target_out_of_reach"`

	Store map[holding.Role]holding.Usage `json:"store"`
}

// Object answers GET /api/v1/object, about the highest version among the URL's variants.
type Object struct {
	URL  string `json:"url"`
	Role string `json:"role"`
	*Held
}

// Held describes the node's copy, if it has one.
type Held struct {
	Version  uint64 `json:"version"`
	Status   int    `json:"status"`
	Bytes    int64  `json:"bytes"`
	Complete bool   `json:"complete"`
	// TTLSeconds is negative once the copy is stale.
	TTLSeconds float64 `json:"ttl_seconds"`
}

// Location answers GET /api/v1/locate.
type Location struct {
	URL  string `json:"url"`
	Key  string `json:"key"`
	Home Node   `json:"home"`
	// Version is that of the home's copy, or zero if the home has none. Rate is in requests a second.
	Version uint64   `json:"version"`
	Rate    float64  `json:"rate"`
	Holders []Holder `json:"holders"`
	// Pieces is there if the body is stored in pieces.
	Pieces *Pieces `json:"pieces,omitempty"`
}

// Pieces is how much of a large file the cluster has, and on which nodes.
type Pieces struct {
	Bytes     int64         `json:"bytes"`
	HeldBytes int64         `json:"held_bytes"`
	Holders   []PieceHolder `json:"holders"`
}

// PieceHolder is one node's part of a file.
type PieceHolder struct {
	Node
	Bytes int64 `json:"bytes"`
}

// Holder is one node's copy.
type Holder struct {
	Node
	Role    string `json:"role"`
	Version uint64 `json:"version"`
}

// Purged answers DELETE /api/v1/object.
type Purged struct {
	URL string `json:"url"`
	// Nodes is how many nodes confirmed the purge, including this one.
	Nodes int `json:"nodes"`
	// Held is how many of them had a copy. It is nil if no node reported a copy and some did not say.
	Held *int `json:"held"`
	// Unknown is how many did not say whether they had a copy. Older releases never say.
	Unknown int `json:"unknown"`
}

// withURL calls handle with the url parameter, in the form under which it is stored.
func (s *server) withURL(handle func(w http.ResponseWriter, r *http.Request, url string)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		// A client never sends a fragment, but people paste them.
		raw, _, _ := strings.Cut(strings.TrimSpace(r.URL.Query().Get("url")), "#")
		url, err := httpcache.CanonicalURL(raw)
		if err != nil {
			refuse(w, http.StatusBadRequest, "url: "+err.Error())
			return
		}
		rule := s.Settings().Rules.Match(url)
		handle(w, r, rule.NameOf(url))
	}
}

func (s *server) object(w http.ResponseWriter, _ *http.Request, url string) {
	answer := Object{URL: url, Role: string(holding.None)}
	if e := s.Holdings.Newest(keyspace.Of(url)); e != nil {
		bytes, complete := e.Blob.Progress()
		if e.InPieces {
			bytes = s.Pieces.HeldBytes(s.Pieces.FileOf(e.Head))
			complete = bytes == e.Size
		}
		answer.Role = string(s.Holdings.Role(e))
		answer.Held = &Held{Version: e.Version, Status: e.Status, Bytes: bytes, Complete: complete, TTLSeconds: e.TTL(time.Now()).Seconds()}
	}
	reply(w, http.StatusOK, answer)
}

func (s *server) purge(w http.ResponseWriter, _ *http.Request, url string) {
	result := s.Purger.Purge(keyspace.Of(url))
	answer := Purged{URL: url, Nodes: result.Reached, Unknown: result.Unknown}
	if result.Held > 0 || result.Unknown == 0 {
		answer.Held = &result.Held
	}
	reply(w, http.StatusOK, answer)
}

func (s *server) locate(w http.ResponseWriter, r *http.Request, url string) {
	key := keyspace.Of(url)
	found, err := s.Locator.Locate(r.Context(), key)
	if err != nil {
		refuse(w, http.StatusGatewayTimeout, err.Error())
		return
	}
	answer := Location{URL: url, Key: key.String(), Home: NodeOf(found.Home), Version: found.Version, Rate: found.Rate, Holders: []Holder{}}
	for _, holder := range found.Holders {
		answer.Holders = append(answer.Holders, Holder{NodeOf(holder.Node), holder.Role, holder.Version})
	}
	if pieces := found.Pieces; pieces != nil {
		answer.Pieces = &Pieces{Bytes: pieces.Bytes, HeldBytes: pieces.HeldBytes, Holders: []PieceHolder{}}
		for _, holder := range pieces.Holders {
			answer.Pieces.Holders = append(answer.Pieces.Holders, PieceHolder{NodeOf(holder.Node), holder.Bytes})
		}
	}
	reply(w, http.StatusOK, answer)
}
