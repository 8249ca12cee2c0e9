package origin

import (
	"bytes"
	"crypto"
	_ "crypto/sha256" // for crypto.Hash
	_ "crypto/sha512"
	"fmt"
	"hash"
	"io"
)

// Verify makes the body fail, before its last bytes, unless it has this digest.
func (r *Response) Verify(kind crypto.Hash, digest []byte) {
	r.Body.src = &verified{ReadCloser: r.Body.src, sum: kind.New(), want: digest, left: r.Length}
	r.Body.endsWith = nil // the digest shows whether it is whole
}

type verified struct {
	io.ReadCloser
	sum  hash.Hash
	want []byte
	left int64 // negative if unknown
	err  error
}

func (v *verified) Read(p []byte) (int, error) {
	if v.err != nil {
		return 0, v.err
	}
	n, err := v.ReadCloser.Read(p)
	_, _ = v.sum.Write(p[:n]) // never fails
	if v.left -= int64(n); (v.left == 0 && n > 0 || err == io.EOF) && !bytes.Equal(v.sum.Sum(nil), v.want) {
		v.err = fmt.Errorf("its digest is %x, and not the one in its URL", v.sum.Sum(nil))
		return 0, v.err
	}
	return n, err
}
