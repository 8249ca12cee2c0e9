package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/placement"
	"github.com/pcache/pcache/internal/warm"
)

// These routes change what the whole cluster holds.

const (
	maxWarming = 32
	// countTime is how long a purge by prefix counts what it will remove.
	countTime = 10 * time.Second
	// reportTime is how long a caller may take to read one report on a warming.
	reportTime = 30 * time.Second
)

// PrefixPurged answers DELETE /api/v1/objects.
type PrefixPurged struct {
	Prefix string `json:"prefix"`
	// Objects and Bytes count each URL once. AtLeast says that there were too many to count them all.
	Objects int64 `json:"objects"`
	Bytes   int64 `json:"bytes"`
	AtLeast bool  `json:"at_least"`
	// Nodes is how many nodes confirmed the purge, including this one.
	Nodes   int       `json:"nodes"`
	Missing []Missing `json:"missing"`
}

func (s *server) purgePrefix(w http.ResponseWriter, r *http.Request) {
	prefix, err := httpcache.ParsePrefix(r.FormValue("prefix"))
	if err == nil && prefix == "" {
		err = errors.New("it is empty; to purge everything, purge http:// and https://")
	}
	if err != nil {
		refuse(w, http.StatusBadRequest, "prefix: "+err.Error())
		return
	}
	counting, cancel := context.WithTimeout(r.Context(), countTime)
	defer cancel()
	count := s.Inventory.Count(counting, prefix)
	reached := s.Purger.PurgePrefix(prefix)
	reply(w, http.StatusOK, PrefixPurged{
		string(prefix), count.Objects, count.Bytes, !count.Whole, len(reached.Set()), missingOf(s.Holdings.Router.Missing(reached)),
	})
}

// Warming is one line of the answer to POST /api/v1/warm. The last has a Result or an Error, and the others Progress.
type Warming struct {
	Progress *Progress    `json:"progress,omitempty"`
	Result   *warm.Result `json:"result,omitempty"`
	Error    string       `json:"error,omitempty"`
}

// Progress is how far a download has come. Total is -1 if unknown.
type Progress struct {
	URL   string `json:"url"`
	Bytes int64  `json:"bytes"`
	Total int64  `json:"total"`
}

func (s *server) warm(w http.ResponseWriter, r *http.Request) {
	target, err := warm.ParseTarget(r.FormValue("target"), r.FormValue("platform"))
	pin, pinErr := strconv.ParseBool(cmp.Or(r.FormValue("pin"), "false"))
	switch {
	case err != nil:
		refuse(w, http.StatusBadRequest, err.Error())
		return
	case pinErr != nil:
		refuse(w, http.StatusBadRequest, "pin must be true or false")
		return
	case !s.Admits(callerOf(r)):
		refuse(w, http.StatusForbidden, fmt.Sprintf("%s is not in the node's --allow-clients, so the node fetches nothing for it", callerOf(r)))
		return
	}
	select {
	case s.warming <- struct{}{}:
		defer func() { <-s.warming }()
	default:
		refuse(w, http.StatusServiceUnavailable, fmt.Sprintf("the node is warming %d targets already", maxWarming))
		return
	}

	// A closed connection fails the next write, so these errors need no check.
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Time{})
	w.Header().Set("Content-Type", "application/x-ndjson")
	report := func(line Warming) {
		_ = control.SetWriteDeadline(time.Now().Add(reportTime))
		_ = json.NewEncoder(w).Encode(line)
		_ = control.Flush()
	}
	result, err := s.Warmer.Warm(r.Context(), warm.Order{
		Target: target, Pin: pin, Client: callerOf(r),
		Progress: func(url string, bytes, total int64) { report(Warming{Progress: &Progress{url, bytes, total}}) },
	})
	if err != nil {
		report(Warming{Error: err.Error()})
	} else {
		report(Warming{Result: &result})
	}
}

// Unpinned answers DELETE /api/v1/pin.
type Unpinned struct {
	Target string `json:"target"`
	// Copies counts the pinned copies that were let go, over all nodes and all of an image's parts.
	Copies  int       `json:"copies"`
	Missing []Missing `json:"missing"`
}

func (s *server) unpin(w http.ResponseWriter, r *http.Request) {
	target, err := warm.ParseTarget(r.FormValue("target"), warm.AllPlatforms)
	if err != nil {
		refuse(w, http.StatusBadRequest, err.Error())
		return
	}
	name := target.Name(s.Settings().Rules)
	copies, reached := s.Warmer.Pins.Unpin(name)
	// An earlier release holds no pins.
	silent := slices.DeleteFunc(s.Holdings.Router.Missing(reached), func(m *placement.Member) bool { return m.PlacesByXOR() })
	shown, _ := journal.Shown(name)
	reply(w, http.StatusOK, Unpinned{shown, copies, missingOf(silent)})
}
