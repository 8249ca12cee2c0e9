package peer

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"io"
	"net/http"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/purge/ledger"
)

// cannedStream reads from fixed bytes, and keeps what is written.
type cannedStream struct {
	io.Reader
	io.Writer
}

func (cannedStream) Close() error                     { return nil }
func (cannedStream) Reset() error                     { return nil }
func (cannedStream) SetReadDeadline(time.Time) error  { return nil }
func (cannedStream) SetWriteDeadline(time.Time) error { return nil }
func (cannedStream) Remote() dht.ID                   { return "asker" }
func (cannedStream) Suspect(dht.ID)                   {}
func (cannedStream) Heard() uint64                    { return 0 }

func (s cannedStream) Open(context.Context, dht.Contact) (dht.Stream, error) { return s, nil }

func encode(tb testing.TB, message any) []byte {
	tb.Helper()
	var wire bytes.Buffer
	if err := newConn(cannedStream{Writer: &wire}, metrics.New()).writeMessage(message, true); err != nil {
		tb.Fatal(err)
	}
	return wire.Bytes()
}

func decode(wire []byte, message any) error {
	_, err := newConn(cannedStream{Reader: bytes.NewReader(wire)}, metrics.New()).readMessage(message)
	return err
}

var (
	sampleRequest = &request{Clock: 7, Avoid: []dht.ID{"\xff"}, Lookup: &Lookup{
		Key:         keyspace.Key{1},
		Selections:  []Selection{{Vary: []string{"a"}, Variant: httpcache.Variant{2}}},
		Constraints: httpcache.Constraints{MaxAge: time.Second, Cookie: true}, Mode: Solo,
	}}
	sampleReply = &LookupReply{Usable: true, ReadReply: ReadReply{Header: Header{Clock: 9, Body: true}, Head: &entry.Record{
		URL: "http://a/", Status: 200, Header: http.Header{"A": {"\xe9"}},
		Born: -1, Size: 3, Body: entry.BodyID{3}, Version: 5, Source: []byte{192, 0, 2, 1},
	}}}
)

// Nodes of other releases send these bytes. To change them, change the protocol's version.
func TestWireFormat(t *testing.T) {
	zeros := func(n int) string { return strings.Repeat("00", n) }
	for message, golden := range map[any]string{
		sampleRequest: "01 000051 a3 0107 028141ff 03a4 01582001" + zeros(31) +
			"0281a2 01814161 025002" + zeros(15) + "03a2 021a3b9aca00 06f5 0401",
		sampleReply: "01 00003c a4 0109 08a8 0149687474703a2f2f612f 0318c8 04a141418141e9 0520 0603 075003" + zeros(15) +
			"0805 0a44c0000201 09f5 0af5",
	} {
		want, err := hex.DecodeString(strings.ReplaceAll(golden, " ", ""))
		// The order of a map's keys is free.
		var gotKeys, wantKeys map[int]cbor.RawMessage
		got := encode(t, message)
		if err = errors.Join(err, decode(got, &gotKeys), decode(want, &wantKeys)); err != nil || !reflect.DeepEqual(gotKeys, wantKeys) {
			t.Errorf("%T is\n%x, want\n%x (%v)", message, got, want, err)
		}
		decoded := reflect.New(reflect.TypeOf(message).Elem()).Interface()
		if err := decode(want, decoded); err != nil || !reflect.DeepEqual(decoded, message) {
			t.Errorf("decoded %+v, %v", decoded, err)
		}
	}
}

func TestEveryQuestionArrivesAsItWasSent(t *testing.T) {
	key := keyspace.Key{1}
	for _, q := range []question{
		&Lookup{Key: key}, &Read{Offset: 1}, &Offer{Version: 1}, &Wanted{entry.ID{Key: key}}, &Invalidate{key, 2}, &Locate{key},
		&Purge{3, ledger.Purge{Key: key, Version: 4}}, &Survey{5, key}, &Leases{Depth: 6}, &Gossip{Purges: ledger.Digests{7}},
		&FindPiece{Index: 1, Lag: &Lag{Rate: 2}}, &Progress{Run: Run{1, 2, 3}}, &ReadPiece{Offset: 1}, &KeepPiece{Index: 1}, &SurveyPieces{Depth: 1},
	} {
		var sent, got request
		q.pack(&sent)
		if err := decode(encode(t, &sent), &got); err != nil || !reflect.DeepEqual(got.unpack(), q) {
			t.Errorf("%#v arrives as %#v, %v", q, got.unpack(), err)
		}
	}
}

func TestUnknownKeysAreIgnored(t *testing.T) {
	var got request
	err := decode(encode(t, map[int]any{1: 7, 99: []any{"new", 1.5}, 5: map[int]any{2: 3, 99: true}}), &got)
	if err != nil || !reflect.DeepEqual(got, request{Clock: 7, Offer: &Offer{Version: 3}}) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestTheMostLeasesFitInAMessage(t *testing.T) {
	sent, got := request{Leases: &Leases{Leases: make([]Lease, MaxLeases)}}, request{}
	for i := range sent.Leases.Leases {
		sent.Leases.Leases[i] = Lease{
			ID: entry.ID{Variant: httpcache.Variant{1}}, Version: entry.MaxVersion,
			Radius: keyspace.Everywhere, Reach: keyspace.Everywhere, Rate: 0.1,
		}
	}
	if err := decode(encode(t, &sent), &got); err != nil || !reflect.DeepEqual(got, sent) {
		t.Errorf("they came back changed: %v", err)
	}
}

func FuzzServer(f *testing.F) {
	f.Add(append(encode(f, sampleRequest), frame(frameHeartbeat, "")+frame(frameMessage, "\xa1\x06\xf5")...))
	f.Add(encode(f, &request{Leases: &Leases{Leases: []Lease{{Version: 1}}}, Read: &Read{Offset: 1}, Broadcast: &broadcast{Purge: &ledger.Purge{}}}))
	f.Add(encode(f, &request{Gossip: &Gossip{Totals: popularity.Totals{Nodes: 1}}}))
	f.Fuzz(func(t *testing.T, wire []byte) {
		// Broadcasts and leases are passed on, so what was taken must encode again.
		if req := new(request); decode(wire, req) == nil {
			again, err := encoding.Marshal(req)
			if err != nil || decoding.Unmarshal(again, new(request)) != nil {
				t.Fatalf("%+v cannot be passed on: %v", req, err)
			}
		}
		server := newServer(echo)
		server.Serve(t.Context(), cannedStream{bytes.NewReader(wire), io.Discard})
	})
}

func FuzzClient(f *testing.F) {
	f.Add(append(encode(f, sampleReply), frame(frameData, "abc")+frame(frameHeartbeat, "")+frame(frameEnd, "\x00")...))
	f.Add(encode(f, &Header{Claim: true, Closer: []Contact{{ID: "a", Addrs: []string{"127.0.0.1:1"}}}}))
	m := metrics.New()
	f.Fuzz(func(t *testing.T, wire []byte) {
		client := NewClient(cannedStream{bytes.NewReader(wire), io.Discard}, &ledger.Clock{}, popularity.NewLoad(0), m)
		reply, err := Ask(t.Context(), client, dht.Contact{}, &Lookup{}, nil, ample)
		if err != nil {
			return
		}
		defer reply.Call.Close()
		if Named(reply.Closer); !reply.Body || reply.Claim {
			return
		}
		if _, err := io.ReadAll(reply.Call); err == nil && !bytes.Contains(wire, []byte(frame(frameEnd, "\x00"))) {
			t.Fatal("a body without an end passed for whole")
		}
	})
}

func FuzzRecord(f *testing.F) {
	personal := *sampleReply.Head
	personal.Header = http.Header{"Set-Cookie": {"a=b"}, "Connection": {"close"}, "Cache-Control": {"max-age=1"}, "Vary": {"A"}}
	for _, record := range []*entry.Record{sampleReply.Head, &personal} {
		f.Add(encode(f, record)[frameHeaderSize:])
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		var record entry.Record
		if decoding.Unmarshal(encoded, &record) != nil {
			return
		}
		head, err := record.Head(time.Unix(1e9, 0))
		if err != nil {
			return
		}
		if head.ID.Key != keyspace.Of(head.URL) || strings.ContainsAny(head.URL, " \r\n") ||
			head.Size < blob.UnknownSize || head.Version > entry.MaxVersion || !head.Source.IsValid() {
			t.Fatalf("took %+v", head)
		}
		for name, values := range head.Header {
			if strings.EqualFold(name, "Set-Cookie") || name == "Connection" || strings.ContainsAny(strings.Join(values, ""), "\r\n\x00") {
				t.Fatalf("took %q: %q", name, values)
			}
		}
	})
}
