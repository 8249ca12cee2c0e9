package peer

import "github.com/fxamacker/cbor/v2"

// Limits on what one message holds.
const (
	maxMessage  = 1 << 20
	maxElements = 8192
	// MaxLeases is how many leases go in one message.
	MaxLeases = 2048
)

// Strings travel as bytes, since ids, URLs and field values need not be UTF-8.
var (
	encoding = must(cbor.EncOptions{String: cbor.StringToByteString}.UserBufferEncMode())
	decoding = must(cbor.DecOptions{
		ByteStringToString: cbor.ByteStringToStringAllowed,
		MaxArrayElements:   maxElements,
		MaxMapPairs:        maxElements,
	}.DecMode())
)

// must panics on options that are wrong as written.
func must[T any](mode T, err error) T {
	if err != nil {
		panic(err)
	}
	return mode
}
