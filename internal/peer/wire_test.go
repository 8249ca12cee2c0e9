package peer

import (
	"bytes"
	"context"
	"encoding/hex"
	"io"
	"net/http"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/store"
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
	sampleRequest = &Request{Clock: 7, Avoid: []dht.ID{"\xff"}, Lookup: &Lookup{
		Key:        keyspace.Key{1},
		Selections: []Selection{{Vary: []string{"a"}, Variant: httpcache.Variant{2}}},
		Needs:      Needs{MaxAge: time.Second, Cookie: true}, Mode: Solo,
	}}
	sampleReply = &Reply{Clock: 9, Usable: true, Body: true, Head: &store.Record{
		URL: "http://a/", Status: 200, Header: http.Header{"A": {"\xe9"}},
		Born: -1, Size: 3, Body: store.BodyID{3}, Version: 5, Source: []byte{192, 0, 2, 1},
	}}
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
		if got := encode(t, message); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%T is\n%x, want\n%x (%v)", message, got, want, err)
		}
		decoded := reflect.New(reflect.TypeOf(message).Elem()).Interface()
		if err := decode(want, decoded); err != nil || !reflect.DeepEqual(decoded, message) {
			t.Errorf("decoded %+v, %v", decoded, err)
		}
	}
}

func TestUnknownKeysAreIgnored(t *testing.T) {
	var got Request
	err := decode(encode(t, map[int]any{1: 7, 99: []any{"new", 1.5}, 5: map[int]any{2: 3, 99: true}}), &got)
	if err != nil || !reflect.DeepEqual(got, Request{Clock: 7, Offer: &Offer{Version: 3}}) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestTheMostLeasesFitInAMessage(t *testing.T) {
	sent, got := Request{Leases: &Leases{Leases: make([]Lease, MaxLeases)}}, Request{}
	for i := range sent.Leases.Leases {
		sent.Leases.Leases[i] = Lease{
			Name: Name{Variant: httpcache.Variant{1}}, Version: store.MaxVersion,
			Radius: keyspace.Everywhere, Reach: keyspace.Everywhere, Rate: 0.1,
		}
	}
	if err := decode(encode(t, &sent), &got); err != nil || !reflect.DeepEqual(got, sent) {
		t.Errorf("they came back changed: %v", err)
	}
}

func FuzzServer(f *testing.F) {
	f.Add(append(encode(f, sampleRequest), frame(frameBeat, "")+frame(frameMessage, "\xa1\x06\xf5")...))
	f.Add(encode(f, &Request{Leases: &Leases{Leases: []Lease{{Version: 1}}}, Read: &Read{Offset: 1}, Flood: &Flood{Purge: &Purge{}}}))
	f.Add(encode(f, &Request{Gossip: &Gossip{Totals: popularity.Totals{Nodes: 1}}}))
	server := newServer(nil)
	f.Fuzz(func(t *testing.T, wire []byte) {
		server.Handle = func(ctx context.Context, req *Request, r *Responder) {
			// Floods and leases are passed on, so what was taken must encode again.
			again, err := encoding.Marshal(req)
			if err != nil || decoding.Unmarshal(again, new(Request)) != nil {
				t.Fatalf("%+v cannot be passed on: %v", req, err)
			}
			echo(ctx, req, r)
		}
		server.Serve(t.Context(), cannedStream{bytes.NewReader(wire), io.Discard})
	})
}

func FuzzClient(f *testing.F) {
	f.Add(append(encode(f, sampleReply), frame(frameData, "abc")+frame(frameBeat, "")+frame(frameEnd, "\x00")...))
	f.Add(encode(f, &Reply{Claim: true, Closer: []Contact{{ID: "a", Addrs: []string{"127.0.0.1:1"}}}, Totals: &popularity.Totals{Nodes: 1}}))
	m := metrics.New()
	f.Fuzz(func(t *testing.T, wire []byte) {
		call, err := NewClient(cannedStream{bytes.NewReader(wire), io.Discard}, m).Ask(t.Context(), dht.Contact{}, &Request{}, ample)
		if err != nil {
			return
		}
		defer call.Close()
		for _, contact := range call.Closer {
			_, _ = contact.Check()
		}
		if _, err := io.ReadAll(call); err == nil && !bytes.Contains(wire, []byte(frame(frameEnd, "\x00"))) {
			t.Fatal("a body without an end passed for whole")
		}
	})
}

func FuzzRecord(f *testing.F) {
	personal := *sampleReply.Head
	personal.Header = http.Header{"Set-Cookie": {"a=b"}, "Connection": {"close"}, "Cache-Control": {"max-age=1"}, "Vary": {"A"}}
	for _, record := range []*store.Record{sampleReply.Head, &personal} {
		f.Add(encode(f, record)[frameHeaderSize:])
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		var record store.Record
		if decoding.Unmarshal(encoded, &record) != nil {
			return
		}
		meta, err := record.Meta(time.Unix(1e9, 0))
		if err != nil {
			return
		}
		if meta.ID.Key != keyspace.Of(meta.URL) || strings.ContainsAny(meta.URL, " \r\n") ||
			meta.Size < store.UnknownSize || meta.Version > store.MaxVersion || !meta.Source.IsValid() {
			t.Fatalf("took %+v", meta)
		}
		for name, values := range meta.Header {
			if strings.EqualFold(name, "Set-Cookie") || name == "Connection" || strings.ContainsAny(strings.Join(values, ""), "\r\n\x00") {
				t.Fatalf("took %q: %q", name, values)
			}
		}
	})
}
