package dht

import (
	"context"
	"errors"
	"io"
	"time"

	kad "github.com/libp2p/go-libp2p-kad-dht"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-msgio/pbio"
)

const (
	kadPrefix   = "/pcache"
	kadProtocol = kadPrefix + "/kad/1.0.0"
	// lookupWidth is Kademlia's alpha. A wider lookup pays for handshakes with
	// nodes that it has no use for.
	lookupWidth = 3
	// queryPatience is how long a lookup waits for a dial or an answer before
	// it goes on without that node, which stays a member.
	queryPatience  = 8 * time.Second
	maxAnswerBytes = 256 << 10
)

var errAvoided = errors.New("the node is avoided")

// newKademlia starts kad-dht for finding nodes, and nothing else.
func (o *instance) newKademlia() (*kad.IpfsDHT, error) {
	return kad.New(kadHost{Host: o.host, overlay: o},
		kad.Mode(kad.ModeServer),
		kad.ProtocolPrefix(kadPrefix),
		kad.DisableProviders(),
		kad.DisableValues(),
		kad.DisableAutoRefresh(),
		kad.BucketSize(BucketSize),
		kad.Concurrency(lookupWidth),
		// By default all but three of the nearest are asked and their answers
		// ignored, so that nodes which join together miss each other.
		kad.Resiliency(BucketSize),
		kad.WithCustomMessageSender(func(host.Host, []protocol.ID) pb.MessageSenderWithDisconnect {
			return kadSender{overlay: o}
		}))
}

// kadHost makes kad-dht dial as the rest of the overlay does.
type kadHost struct {
	host.Host
	overlay *instance
}

func (h kadHost) Connect(ctx context.Context, to peer.AddrInfo) error {
	ctx, cancel := context.WithTimeout(ctx, queryPatience)
	defer cancel()
	_, err := h.overlay.connect(ctx, contactAt(ID(to.ID), fromMultiaddrs(to.Addrs)...))
	return err
}

// kadSender gives each query a stream of its own. Queries are rare, and
// kad-dht's sender would hold a stream and a goroutine for every member.
type kadSender struct{ overlay *instance }

func (k kadSender) SendRequest(ctx context.Context, to peer.ID, query *pb.Message) (*pb.Message, error) {
	if k.overlay.Avoided(ID(to)) {
		return nil, errAvoided
	}
	ctx, cancel := context.WithTimeout(ctx, queryPatience)
	defer cancel()
	conn, err := k.overlay.connect(ctx, contactAt(ID(to)))
	if err != nil {
		return nil, err
	}
	answer := new(pb.Message)
	err = exchange(ctx, conn, kadProtocol, func(s io.ReadWriter) error {
		if err := pbio.NewDelimitedWriter(s).WriteMsg(query); err != nil {
			return err
		}
		return pbio.NewDelimitedReader(s, maxAnswerBytes).ReadMsg(answer)
	})
	for _, info := range pb.PBPeersToPeerInfos(answer.GetCloserPeers()) {
		if ID(info.ID) == k.overlay.id {
			k.overlay.checkForClones(fromMultiaddrs(info.Addrs))
		}
	}
	return answer, err
}

// SendMessage would only announce providers.
func (kadSender) SendMessage(context.Context, peer.ID, *pb.Message) error {
	return errors.ErrUnsupported
}

func (kadSender) OnDisconnect(context.Context, peer.ID) {}
