package dht

import (
	"errors"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
)

func TestADroppedSecretIsProvedAgainOrCutOff(t *testing.T) {
	t.Parallel()
	old, fresh := Secret{1}, Secret{2}
	member := func(join []string, secrets ...Secret) (*Overlay, *instance) {
		o := prepareOverlay(t, Config{Secrets: secrets, Join: join})
		o.Start()
		return o, o.current.Load()
	}
	first, a := member(nil, old)
	second, b := member(via(a), fresh, old) // it is let in by the second that it offers
	_, leftOut := member(via(a), old)
	meshed(t, a, b, leftOut)

	conn := a.swarm.ConnsToPeer(peer.ID(b.id))[0]
	first.SetSecrets([]Secret{fresh})
	eventually(t, "the live connection is proved again", func() bool { return *socketOf(conn).secret.Load() == fresh })
	second.SetSecrets([]Secret{fresh})
	eventually(t, "the node with only the old secret is alone", func() bool {
		return len(leftOut.Peers())+leftOut.Connections() == 0 && !knows(a, leftOut) && !knows(b, leftOut)
	})
	if check(t, echo(t.Context(), b, a.Self())); conn.IsClosed() {
		t.Error("the members' connection was closed")
	}
	if err := echo(t.Context(), leftOut, a.Self()); !errors.Is(err, errWrongSecret) {
		t.Errorf("the node that was left out got %v", err)
	}
}
