package keyspace

import (
	"encoding/binary"
	"testing"
)

func at(prefix uint64) (k Key) {
	binary.BigEndian.PutUint64(k[:], prefix)
	return k
}

// Nodes of all releases must agree on where a URL lives.
func TestAKeyIsTheSHA256OfItsName(t *testing.T) {
	k := Of("abc")
	if k.String() != "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad" || k.Prefix() != 0xba7816bf8f01cfea {
		t.Errorf("got %s, with the prefix %x", k, k.Prefix())
	}
}

func TestBucket(t *testing.T) {
	for prefix, want := range map[uint64]int{1 << 63: 0, 1<<62 | 1: 1, 1: Bits - 1, 0: Bits - 1} {
		if got := at(0).Bucket(at(prefix)); got != want {
			t.Errorf("%x: got %d, want %d", prefix, got, want)
		}
	}
}

func TestCompareBreaksTies(t *testing.T) {
	a, b := Key{31: 1}, Key{31: 2}
	if k := at(7); k.Compare(a, b) >= 0 || k.Compare(b, a) <= 0 || k.Compare(a, a) != 0 {
		t.Error("keys with one prefix have no order")
	}
}
