package origin

import (
	"slices"
	"sync"
	"time"
)

// place is where a connection leads, and whether it was checked for this machine's own clients.
type place struct {
	authority string
	local     bool
}

// idlePool keeps inline connections between exchanges. The zero value is ready.
type idlePool struct {
	mu sync.Mutex
	// conns has the latest last. A search from there is short while there is traffic.
	conns   []*inlineConn
	byPlace map[place]int
	// sweeping says that a sweep is due.
	sweeping bool
}

func (p *idlePool) put(conn *inlineConn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.byPlace[conn.place] == maxIdleConnsPerHost {
		conn.cancel(nil)
		return
	}
	if len(p.conns) == maxIdleConns {
		p.remove(0).cancel(nil)
	}
	if p.byPlace == nil {
		p.byPlace = map[place]int{}
	}
	p.conns, conn.idleSince = append(p.conns, conn), time.Now()
	if p.byPlace[conn.place]++; !p.sweeping {
		p.sweeping = true
		time.AfterFunc(sweepEvery, p.sweep)
	}
}

func (p *idlePool) remove(i int) *inlineConn {
	conn := p.conns[i]
	p.conns = slices.Delete(p.conns, i, i+1)
	if p.byPlace[conn.place]--; p.byPlace[conn.place] == 0 {
		delete(p.byPlace, conn.place)
	}
	return conn
}

// take returns nil if there is no connection that is fit for use.
func (p *idlePool) take(to place) *inlineConn {
	for {
		conn := p.latest(to)
		if conn == nil || conn.fit() {
			return conn
		}
		conn.cancel(nil)
	}
}

func (p *idlePool) latest(to place) *inlineConn {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, conn := range slices.Backward(p.conns) {
		if conn.place == to {
			return p.remove(i)
		}
	}
	return nil
}

// fit is false if the origin has hung up, or sent anything, which would pass for the next response.
func (c *inlineConn) fit() bool {
	return c.in.Buffered() == 0 && time.Since(c.idleSince) < idleConnTimeout && c.socket.Quiet()
}

// sweepEvery is how soon an origin that has hung up sees this side close too.
const sweepEvery = time.Second

func (p *idlePool) sweep() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i := len(p.conns) - 1; i >= 0; i-- {
		if !p.conns[i].fit() {
			p.remove(i).cancel(nil)
		}
	}
	if p.sweeping = len(p.conns) > 0; p.sweeping {
		time.AfterFunc(sweepEvery, p.sweep)
	}
}
