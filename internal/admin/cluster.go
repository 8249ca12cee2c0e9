package admin

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/inventory"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/placement"
	"github.com/pcache/pcache/internal/remedy"
)

// These routes show the whole cluster.

// trafficShown is how many rows each table of the traffic has.
const trafficShown = 20

// Why a member has not answered.
const (
	Silent = "silent"
	// EarlierRelease does not know the question.
	EarlierRelease = "earlier release"
)

// Missing is a member whose part an answer lacks.
type Missing struct {
	Node
	Why string `json:"why"`
}

func missingOf(members []*placement.Member) []Missing {
	missing := []Missing{}
	for _, m := range members {
		why := Silent
		if m.PlacesByXOR() {
			why = EarlierRelease
		}
		missing = append(missing, Missing{NodeOf(m.Contact), why})
	}
	return missing
}

// Paged is the part that all pages have.
type Paged struct {
	// Next is the parameter "from" of the next page, or empty after the last.
	Next    string    `json:"next,omitempty"`
	Missing []Missing `json:"missing"`
}

func paged(next uint64, missing []*placement.Member) Paged {
	if next == 0 {
		return Paged{Missing: missingOf(missing)}
	}
	return Paged{strconv.FormatUint(next, 16), missingOf(missing)}
}

// pageOf returns the page that a request asks for. If it reports false, it has refused the request.
func pageOf(w http.ResponseWriter, r *http.Request) (from uint64, limit int, ok bool) {
	from, fromErr := strconv.ParseUint(cmp.Or(r.FormValue("from"), "0"), 16, 64)
	limit, limitErr := strconv.Atoi(cmp.Or(r.FormValue("limit"), strconv.Itoa(inventory.MaxPage)))
	if ok = errors.Join(fromErr, limitErr) == nil && limit >= 1 && limit <= inventory.MaxPage; !ok {
		refuse(w, http.StatusBadRequest, fmt.Sprintf("from must be the last page's next, and limit from 1 to %d", inventory.MaxPage))
	}
	return from, limit, ok
}

// Objects answers GET /api/v1/objects. A page may be empty and yet not be the last.
type Objects struct {
	Objects []Listed `json:"objects"`
	Paged
}

// Listed is what the cluster holds of one URL.
type Listed struct {
	URL string `json:"url"`
	// Redacted says that a possible secret was removed from URL.
	Redacted bool  `json:"redacted"`
	Bytes    int64 `json:"bytes"`
	// Copies is how many nodes have it. For a file in pieces it is how many have the rarest piece, which may be none.
	Copies int  `json:"copies"`
	Pinned bool `json:"pinned"`
}

func (s *server) objects(w http.ResponseWriter, r *http.Request) {
	query := inventory.Query{Search: strings.TrimSpace(r.FormValue("search")), Private: callerOf(r).IsLoopback()}
	var err error
	if query.Prefix, err = httpcache.ParsePrefix(r.FormValue("prefix")); err != nil {
		refuse(w, http.StatusBadRequest, "prefix: "+err.Error())
		return
	} else if len(query.Search) > httpcache.MaxPrefixBytes {
		refuse(w, http.StatusBadRequest, fmt.Sprintf("search: it is longer than %d bytes", httpcache.MaxPrefixBytes))
		return
	}
	var ok bool
	if query.From, query.Limit, ok = pageOf(w, r); !ok {
		return
	}
	page := s.Inventory.Objects(r.Context(), query)
	answer := Objects{Objects: []Listed{}, Paged: paged(page.Next, page.Missing)}
	for _, o := range page.Objects {
		answer.Objects = append(answer.Objects, Listed{o.URL, o.Redacted, o.Bytes, o.Copies, o.Pinned})
	}
	reply(w, http.StatusOK, answer)
}

// Members answers GET /api/v1/members.
type Members struct {
	Members []Member `json:"members"`
	Paged
}

// Member is one node. Unless it has Answered, only its Node and Weight are known.
type Member struct {
	Node
	Weight   float64 `json:"weight"`
	Answered bool    `json:"answered"`
	// Name is its machine's.
	Name        string `json:"name"`
	Release     string `json:"release"`
	Objects     int64  `json:"objects"`
	HeldBytes   int64  `json:"held_bytes"`
	PinnedBytes int64  `json:"pinned_bytes"`
	// ServedBytes went to its clients, and SharedBytes to its peers.
	ServedBytes int64 `json:"served_bytes"`
	SharedBytes int64 `json:"shared_bytes"`
}

func (s *server) members(w http.ResponseWriter, r *http.Request) {
	from, limit, ok := pageOf(w, r)
	if !ok {
		return
	}
	members, next := s.Inventory.Members(r.Context(), from, limit)
	answer, missing := Members{Members: []Member{}}, []*placement.Member(nil)
	for _, m := range members {
		member := Member{Node: NodeOf(m.Contact), Weight: m.Weight}
		if d := m.Description; d != nil {
			member = Member{member.Node, m.Weight, true, d.Name, d.Release, d.Objects, d.HeldBytes, d.PinnedBytes, d.ServedBytes, d.SharedBytes}
		} else {
			missing = append(missing, m.Member)
		}
		answer.Members = append(answer.Members, member)
	}
	answer.Paged = paged(next, missing)
	reply(w, http.StatusOK, answer)
}

// Traffic answers GET /api/v1/traffic with the totals of all the members' clients.
type Traffic struct {
	journal.Traffic
	// Hosts and Files have the most bytes saved first, and Uncached the most bytes.
	Hosts    []NamedTraffic `json:"hosts"`
	Files    []NamedTraffic `json:"files"`
	Uncached []UncachedHost `json:"uncached"`
	Missing  []Missing      `json:"missing"`
}

// NamedTraffic is that of one host or URL.
type NamedTraffic struct {
	Name string `json:"name"`
	journal.Traffic
}

// UncachedHost is the traffic of one host that was not cached for one reason.
type UncachedHost struct {
	Host        string        `json:"host"`
	Reason      string        `json:"reason"`
	Explanation string        `json:"explanation"`
	Requests    int64         `json:"requests"`
	Bytes       int64         `json:"bytes"`
	Remedy      remedy.Remedy `json:"remedy"`
}

func firstRows(table journal.Table) []NamedTraffic {
	rows, names := []NamedTraffic{}, table.Names()
	for _, name := range names[:min(len(names), trafficShown)] {
		rows = append(rows, NamedTraffic{name, *table[name]})
	}
	return rows
}

func (s *server) traffic(w http.ResponseWriter, r *http.Request) {
	totals, missing := s.Inventory.Traffic(r.Context(), callerOf(r).IsLoopback())
	answer := Traffic{totals.Traffic, firstRows(totals.Hosts), firstRows(totals.Files), []UncachedHost{}, missingOf(missing)}
	for _, row := range firstRows(totals.Uncached) {
		host, reason, _ := strings.Cut(row.Name, " ")
		answer.Uncached = append(answer.Uncached, UncachedHost{
			host, reason, remedy.Explain(reason), row.Requests, row.UncachedBytes, remedy.ForHost(reason, host, s.Settings().Settings),
		})
	}
	reply(w, http.StatusOK, answer)
}
