package dht

import (
	"net"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// steadyAddr is a listen address on which a node can restart: its port is below
// the range that the system hands to other tests' sockets.
func steadyAddr(t *testing.T, from int) string {
	t.Helper()
	for port := from; port < from+100; port++ {
		if l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: port}); err == nil {
			check(t, l.Close())
			return l.Addr().String()
		}
	}
	t.Fatal("no free port")
	return ""
}

func TestAloneByDesign(t *testing.T) {
	t.Parallel()
	if !start(t, Config{}).Ready() {
		t.Error("not ready with no join address")
	}
	addr := steadyAddr(t, 21000)
	_, port, _ := net.SplitHostPort(addr)
	o := start(t, Config{Listen: addr, Advertise: "127.0.0.1:1", Join: []string{addr, "localhost:" + port}})
	eventually(t, "a node that joins itself is ready", o.Ready)
}

func TestJoinWaitsForTheOthers(t *testing.T) {
	t.Parallel()
	var links wires
	var log journal
	addr, other := steadyAddr(t, 21100), start(t, Config{})
	links.cutOff(other)
	o := start(t, Config{Listen: addr, Join: []string{addr, other.Addr()}, Dial: links.dial, Log: log.logger()})
	eventually(t, "several tries", func() bool { return links.dials.Load() > 3 })
	if o.Ready() || log.count("cannot join") != 1 {
		t.Errorf("ready: %v, with %d warnings", o.Ready(), log.count("cannot join"))
	}
	links.cutOff()
	meshed(t, o, other)
}

func TestDeadMemberLeavesAndReturnsElsewhere(t *testing.T) {
	t.Parallel()
	a := start(t, Config{})
	cfg := Config{Dir: t.TempDir(), Join: via(a)}
	b := start(t, cfg)
	meshed(t, a, b)
	check(t, b.Close())
	within(t, redialGrace, "the dead member leaves", func() bool { return !knows(a, b) })
	if !slices.Contains(a.Lost(), b.id.Key()) {
		t.Error("it is not reported lost")
	}
	a.Suspect(b.id)

	cfg.Join = nil
	b = start(t, cfg)
	meshed(t, a, b)
	if a.Avoided(b.id) || len(a.Lost()) > 0 || !a.Peers()[0].equal(b.Self()) {
		t.Errorf("lost %v, peers %v", a.Lost(), a.Peers())
	}
}

func TestAnAbsenteeIsProbedAtItsNewAddressUntilItAnswers(t *testing.T) {
	t.Parallel()
	var links wires
	a, b := start(t, Config{Dial: links.dial}), start(t, Config{})
	links.cutOff(b)
	a.Suspect(b.id)
	a.Readdress(b.Self(), 1)
	eventually(t, "a probe fails", func() bool { return links.dials.Load() > 0 })
	links.cutOff()
	eventually(t, "it is back", func() bool { return knows(a, b) && len(a.Lost()) == 0 })
}

func TestAnAddressThatAnotherHasTakenNeedsANewVersion(t *testing.T) {
	t.Parallel()
	a, other := start(t, Config{}), start(t, Config{})
	check(t, echo(t.Context(), a, other.Self()))
	gone := contactAt(newID(t), other.Self().Addrs...)
	a.Suspect(gone.ID)
	a.Readdress(gone, 1)
	dropped := func() bool { return len(a.Contact(gone.ID).Addrs) == 0 }
	eventually(t, "the address is dropped", dropped)
	if a.Readdress(gone, 1); !dropped() {
		t.Error("the same word brought it back")
	}
	gone.Addrs = []string{"127.0.0.1:1"}
	if a.Readdress(gone, 2); dropped() {
		t.Error("a new word was ignored")
	}
}

func TestBrokenConnectionIsNotADeath(t *testing.T) {
	t.Parallel()
	a, b := start(t, Config{}), start(t, Config{})
	check(t, echo(t.Context(), a, b.Self()))
	check(t, b.swarm.ClosePeer(peer.ID(a.id)))
	eventually(t, "they reconnect", func() bool { return b.isConnected(a.id) && echo(t.Context(), a, b.Self()) == nil })
	meshed(t, a, b)
}

func TestSuspectReturnsWhenItAnswers(t *testing.T) {
	t.Parallel()
	var links wires
	a, b := start(t, Config{Dial: links.dial}), start(t, Config{})
	check(t, echo(t.Context(), a, b.Self()))
	thaw := links.freeze(t)
	a.Suspect(b.id)
	if knows(a, b) || !a.Avoided(b.id) || len(a.Lost()) != 1 {
		t.Fatal("the suspect is still in use")
	}
	thaw()
	eventually(t, "the suspect is back", func() bool { return knows(a, b) && !a.Avoided(b.id) })
	if n := links.dials.Load(); n != 1 {
		t.Errorf("a slow peer cost %d dials", n)
	}
}

func TestAbsenteesAreBounded(t *testing.T) {
	t.Parallel()
	o := start(t, Config{})
	for range maxAbsent + 10 {
		o.Suspect(newID(t))
	}
	if n := len(o.Lost()); n != maxAbsent {
		t.Errorf("%d absentees", n)
	}
}

func TestPartitionHeals(t *testing.T) {
	t.Parallel()
	var west, east wires
	w := start(t, Config{Dial: west.dial})
	e := start(t, Config{Dial: east.dial})
	check(t, echo(t.Context(), w, e.Self()))
	west.cutOff(e)
	east.cutOff(w)
	meshed(t, w)
	meshed(t, e)

	// Nodes that join meanwhile have never heard of the other side.
	w2 := start(t, Config{Dial: west.dial, Join: via(w)})
	e2 := start(t, Config{Dial: east.dial, Join: via(e)})
	meshed(t, w, w2)
	meshed(t, e, e2)
	west.cutOff()
	east.cutOff()
	meshed(t, w, w2, e, e2)
}

func TestRestartOfAllWithSwappedAddresses(t *testing.T) {
	t.Parallel()
	addrs := []string{steadyAddr(t, 21200), steadyAddr(t, 21300), steadyAddr(t, 21400)}
	var nodes []*instance
	for _, addr := range addrs {
		nodes = append(nodes, start(t, Config{Listen: addr, Dir: t.TempDir(), Join: addrs[:1]}))
	}
	meshed(t, nodes...)
	for _, o := range nodes {
		eventually(t, "peers are saved before Close", func() bool {
			saved, _ := o.folder.readPeers()
			return len(saved) == len(nodes)-1
		})
	}
	for _, o := range nodes {
		check(t, o.Close())
	}
	for i, o := range nodes {
		nodes[i] = start(t, Config{Listen: addrs[(i+1)%len(addrs)], Dir: o.cfg.Dir})
	}
	meshed(t, nodes...)
}

func TestCloseDoesNotWaitForDials(t *testing.T) {
	t.Parallel()
	var links wires
	o := start(t, Config{Join: via(prepare(t, Config{})), Dial: links.dial})
	eventually(t, "it dials", func() bool { return links.dials.Load() > 0 })
	began := time.Now()
	check(t, o.Close())
	if took := time.Since(began); took > handshakeTimeout/4 {
		t.Errorf("took %v", took)
	}
}
