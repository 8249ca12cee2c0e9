package dht

import (
	"slices"
	"testing"
	"time"
)

// populate gives o members without connections, for which pick holds.
func populate(t *testing.T, o *instance, n int, pick func(Contact) bool) {
	t.Helper()
	for n > 0 {
		if m := (&member{Contact: contactAt(newID(t))}); pick(m.Contact) {
			o.mu.Lock()
			o.table.members[m.ID] = m
			o.table.offer(m)
			o.mu.Unlock()
			n--
		}
	}
}

func TestTableKeepsNeighboursAndRefills(t *testing.T) {
	o := prepare(t, Config{})
	tab := &o.table
	populate(t, o, 200, func(Contact) bool { return true })
	for len(tab.listed) > 0 {
		var all []*member
		sizes := make(map[int]int)
		for _, m := range tab.members {
			all = append(all, m)
			sizes[tab.self.Bucket(m.Key)]++
		}
		slices.SortFunc(all, func(a, b *member) int { return tab.self.Compare(a.Key, b.Key) })
		if n := min(len(all), BucketSize); !slices.Equal(all[:n], tab.listed[:n]) {
			t.Fatalf("of %d members, a neighbour is not listed", len(all))
		}
		for bucket, size := range sizes {
			if want := min(size, 2*tab.worthFilling(), BucketSize); tab.sizes[bucket] < want || tab.sizes[bucket] > BucketSize {
				t.Fatalf("bucket %d lists %d, want at least %d", bucket, tab.sizes[bucket], want)
			}
		}
		if tab.routing.Size() != len(tab.listed) {
			t.Fatalf("kad-dht has %d of %d", tab.routing.Size(), len(tab.listed))
		}
		tab.remove(tab.listed[len(tab.listed)/3])
	}
}

func TestALargeClusterLeavesFarBucketsSparse(t *testing.T) {
	o := prepare(t, Config{})
	bucketOf := func(c Contact) int { return o.table.self.Bucket(c.Key) }
	populate(t, o, BucketSize, func(c Contact) bool { return bucketOf(c) >= 5 })
	populate(t, o, BucketSize, func(c Contact) bool { return bucketOf(c) == 0 })
	if got := o.table.sizes[0]; got != 2*sparseBucket {
		t.Errorf("the farthest bucket lists %d", got)
	}
}

// crowdOut fills the bucket of o that other belongs in, and o's neighbourhood.
func crowdOut(t *testing.T, o, other *instance) {
	t.Helper()
	self := o.Self().Key
	populate(t, o, BucketSize, func(c Contact) bool { return self.Bucket(c.Key) == self.Bucket(other.Self().Key) })
	populate(t, o, BucketSize, func(c Contact) bool { return self.Bucket(c.Key) > self.Bucket(other.Self().Key) })
}

func TestTrimming(t *testing.T) {
	for _, c := range []struct {
		name                    string
		limit                   int
		idle                    time.Duration
		kept, keeps, dependsOnA bool
		parts                   bool
	}{
		{name: "idle extra", idle: time.Hour, parts: true},
		{name: "within the bound", idle: time.Hour, limit: 1},
		{name: "in use"},
		{name: "kept here", idle: time.Hour, kept: true},
		{name: "kept there", idle: time.Hour, keeps: true},
		{name: "needed there", idle: time.Hour, dependsOnA: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			a, b := start(t, Config{}), start(t, Config{})
			for a.Self().Key.Bucket(b.Self().Key) > 0 {
				b = start(t, Config{})
			}
			crowdOut(t, a, b)
			if !c.dependsOnA {
				crowdOut(t, b, a)
			}
			if c.kept {
				a.Keep([]ID{b.id})
			}
			if c.keeps {
				b.Keep([]ID{a.id})
			}
			check(t, echo(t.Context(), a, b.Self()))
			a.trim(c.limit, time.Now().Add(c.idle))
			if a.isConnected(b.id) == c.parts {
				t.Fatalf("parted: %v", !c.parts)
			}
			if c.parts {
				eventually(t, "both forget", func() bool { return a.member(b.id) == nil && b.member(a.id) == nil })
			}
			if len(a.Lost())+len(b.Lost()) > 0 {
				t.Error("trimming was taken for a loss")
			}
		})
	}
}

func TestTwinConnectionIsClosed(t *testing.T) {
	t.Parallel()
	var links wires
	a, b := prepare(t, Config{}), start(t, Config{Dial: links.dial})
	// b's dial hangs until a has made a connection of its own.
	thaw := links.freeze(t)
	b.spawn(func() { _, _ = b.connect(b.ctx, a.Self()) })
	eventually(t, "b dials", func() bool { return links.dials.Load() > 0 })
	a.Start()
	check(t, echo(t.Context(), a, b.Self()))
	thaw()
	eventually(t, "there are two", func() bool { return a.Connections() == 2 && b.Connections() == 2 })
	eventually(t, "one is closed", func() bool {
		a.closeTwins(time.Now().Add(time.Hour))
		b.closeTwins(time.Now().Add(time.Hour))
		return a.Connections() == 1
	})
	meshed(t, a, b)
}
