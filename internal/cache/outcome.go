package cache

import (
	"math"
	"strconv"
	"time"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/metrics"
)

// Outcome is what became of a request. It feeds Cache-Status, the log and the metrics.
type Outcome struct {
	Result metrics.Result
	// Forward is why the origin was asked (RFC 9211 §2.2), and Status what it answered.
	Forward string
	Status  int
	// Reason is why the response was not stored, or why a stale one was used.
	Reason            httpcache.Reason
	Stored, Collapsed bool
	Hops              int
	// TTL is the freshness that a copy has left.
	TTL time.Duration
	// Head is that of the copy that answers, if one does. Private says that it stays on this node.
	Head    *entry.Head
	Private bool
}

// AppendCacheStatus appends this cache's member of the Cache-Status field.
func (o Outcome) AppendCacheStatus(text []byte) []byte {
	text = append(text, "pcache"...)
	number := func(name string, n int64) { text = strconv.AppendInt(append(text, name...), n, 10) }
	switch {
	case o.Result == metrics.LocalHit:
		text = append(text, "; hit; source=local"...)
	case o.Result == metrics.PeerHit:
		text = append(text, "; hit; source=peer"...)
	case o.Forward != "":
		text = append(append(text, "; fwd="...), o.Forward...)
	}
	if o.Status != 0 {
		number("; fwd-status=", int64(o.Status))
	}
	if o.Stored {
		text = append(text, "; stored"...)
	}
	if o.Collapsed {
		text = append(text, "; collapsed"...)
	}
	if o.Result <= metrics.Miss {
		number("; hops=", int64(o.Hops))
	}
	if o.Result < metrics.Miss || o.Stored {
		// Rounded down, so that a stale copy always shows a negative number.
		number("; ttl=", int64(math.Floor(o.TTL.Seconds())))
	}
	if o.Reason != "" {
		text = append(append(text, "; detail="...), o.Reason...)
	}
	return text
}

// describe adds what is to be said of the copy that answers.
func (c *Cache) describe(o *Outcome, copied *entry.Head, now time.Time) {
	o.Head, o.Private = copied, !c.Holdings.Shareable(copied)
	if o.TTL = copied.TTL(now); copied.Overridden() && o.Reason != reasonOffline {
		o.Reason = "overridden"
	}
}

// WhyNotCached is empty for a response that came from a store or went into one.
func (o Outcome) WhyNotCached() string {
	switch {
	case o.Stored || o.Result < metrics.Miss:
		return ""
	case o.Reason == "":
		return o.Forward
	}
	return string(o.Reason)
}
