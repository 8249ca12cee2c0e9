package cache

import (
	"errors"
	"fmt"
	"io"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/transfer"
)

// maxResumes is how often one body's source is replaced. The last replacement is the origin.
const maxResumes = 4

// body is a response's body. If its source fails, it asks the cache for another.
type body struct {
	*transfer.Body
	cache   *Cache
	req     *request
	resumes int
	head    *entry.Head
	// namer is set if the content has yet to be given its name.
	namer *namer
}

func (b *body) Read(p []byte) (int, error) {
	offset := b.Rest().Start
	n, err := b.Body.Read(p)
	for b.Resumable(err) && b.resumes < maxResumes && b.req.client.Err() == nil {
		if err = b.resume(err); err == nil {
			n, err = b.Body.Read(p)
		}
	}
	if b.namer != nil && b.resumes == 0 {
		b.namer.see(p[:n], offset, err == io.EOF) //nolint:errorlint // a wrapped EOF is a failure
	}
	if err == nil || err == io.EOF || b.EndsInDoubt(err) { //nolint:errorlint // a wrapped EOF is a failure
		return n, err
	}
	// Not wrapped, lest another source's end be taken for this body's.
	return 0, fmt.Errorf("the body broke off: %s", err.Error())
}

// resume replaces a source that failed with cause.
func (b *body) resume(cause error) error {
	b.cache.Log.Debug("resuming a body", "cause", cause)
	// Pieces have tried every node by themselves. A digest can only be checked on a whole response.
	if b.head.InPieces && !b.req.OnlyIfCached() && (b.head.Digest == nil || b.req.Partial()) {
		b.namer = nil
		err := b.cache.passOnRest(b.req, b.head, b.Body)
		if err != nil {
			b.resumes = maxResumes
		}
		return err
	}
	b.resumes++
	again := b.req.whole(b.req.client)
	again.budget = b.req.budget
	again.budget.Charge(cause)
	// Another node's copy may differ because it is the older one.
	again.direct = b.head.InPieces || b.resumes == maxResumes || errors.Is(cause, blob.ErrNoRoom) || errors.Is(cause, transfer.ErrChanged)
	found, err := b.cache.find(again)
	b.req.budget = again.budget
	final := err != nil && !errors.Is(err, errLost)
	if err == nil {
		b.cache.openPieces(again, found)
		err = b.Resume(found.Source)
		final = errors.Is(err, transfer.ErrChanged) && found.fromOrigin != nil
	}
	if final { // the origin has had its say
		b.resumes = maxResumes
	}
	return err
}

func (b *body) Close() error {
	// These show only once the body has pushed other entries out, so that is not tried again soon.
	if e := b.Body.Close(); e != nil && e.Size == blob.UnknownSize {
		switch err := e.Blob.Err(); {
		case errors.Is(err, blob.ErrNoRoom):
			b.cache.notePass(b.req, e.Status, reasonTooLarge)
		case errors.Is(err, origin.ErrNoClosureAlert):
			b.cache.notePass(b.req, e.Status, reasonUnframed)
		}
	}
	return nil
}
