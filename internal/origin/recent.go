package origin

import (
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
)

// rememberFor is how long an origin is treated by what it last did.
const rememberFor = 10 * time.Minute

// recent is the origins that have done some thing within rememberFor.
// The library's expiring table would keep a goroutine that cannot be stopped.
type recent struct{ times *lru.Cache[string, time.Time] }

func newRecent() *recent {
	times, _ := lru.New[string, time.Time](maxHosts) // fails only on a size below one
	return &recent{times}
}

func (r *recent) add(address string) { r.times.Add(strings.ToLower(address), time.Now()) }

func (r *recent) has(address string) bool { return r.since(address, time.Now().Add(-rememberFor)) }

func (r *recent) since(address string, moment time.Time) bool {
	last, ok := r.times.Peek(strings.ToLower(address))
	return ok && !last.Before(moment)
}
