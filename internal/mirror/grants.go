package mirror

import (
	"crypto/sha256"
	"fmt"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"
)

// maxGrants bounds the tokens that are kept. They never leave the memory.
const maxGrants = 1024

// grant is an Authorization with which to ask a registry.
type grant struct {
	authorization string
	// public says that anyone could have got it.
	public bool
	until  time.Time
}

// grants keeps tokens for reuse, and lets concurrent pulls wait for the same one.
type grants struct {
	*lru.Cache[string, grant]
	pending singleflight.Group
}

func newGrants() *grants {
	known, _ := lru.New[string, grant](maxGrants) // fails only on a size below one
	return &grants{Cache: known}
}

func (g *grants) get(key string) (grant, bool) {
	known, ok := g.Get(key)
	return known, ok && time.Now().Before(known.until)
}

// grantKey is the same only for clients that would get the same token. Those of other machines cannot reach every token server.
func (p *Pull) grantKey() string {
	return fmt.Sprintf("%s/%s %t %x", p.Registry, p.repository, p.local, sha256.Sum256([]byte(p.credentials.field)))
}
