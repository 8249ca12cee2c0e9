package piece

import (
	"maps"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/timing"
)

// Purge deletes the pieces of a URL in the background. No new request can reach them, but a download that has begun may finish.
func (s *Swarm) Purge(key keyspace.Key) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.purged == nil {
		s.purged = map[uint64]keyspace.Key{}
		go s.findPurged()
	}
	s.purged[entry.PieceMember(key)] = key
}

// findPurged walks the store once for all the purges that have gathered.
func (s *Swarm) findPurged() {
	for {
		s.mu.Lock()
		keys := maps.Clone(s.purged)
		if clear(s.purged); len(keys) == 0 {
			s.purged = nil
			s.mu.Unlock()
			return
		}
		s.mu.Unlock()
		pieces := map[keyspace.Key][]blob.ID{}
		s.blobs.Each(func(held blob.Held) {
			if key, ok := keys[held.ID.Member]; ok {
				pieces[key] = append(pieces[key], held.ID)
			}
		})
		for key, ids := range pieces {
			s.dropOnceUnread(key, ids)
		}
	}
}

func (s *Swarm) dropOnceUnread(key keyspace.Key, pieces []blob.ID) {
	switch {
	case s.lifetime.Err() != nil:
	case s.inUse(key):
		time.AfterFunc(time.Second, func() { s.dropOnceUnread(key, pieces) })
	default:
		// A pin of the purged URL ends shortly. Any other pin, such as another image's with the same layer, still needs them.
		if pinned := s.dropUnpinned(pieces); len(pinned) > 0 {
			time.AfterFunc(2*timing.PinCheck, func() { s.dropUnpinned(pinned) })
		}
	}
}

func (s *Swarm) dropUnpinned(pieces []blob.ID) (pinned []blob.ID) {
	for _, id := range pieces {
		if s.blobs.Pinned(id) {
			pinned = append(pinned, id)
		} else if s.lifetime.Err() == nil {
			s.blobs.Drop(id)
		}
	}
	return pinned
}

// inUse reports whether a file of a URL is being read here, or has just been by a peer.
func (s *Swarm) inUse(key keyspace.Key) bool {
	if at, _ := s.sentAt.Peek(key); time.Since(at) < timing.RunIdle {
		return true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for name := range s.files {
		if name.Key == key {
			return true
		}
	}
	return false
}
