package transfer

import (
	"context"

	"github.com/pcache/pcache/internal/entry"
)

// Borrow stores a head whose pieces are another URL's.
func (t *Transfers) Borrow(ctx context.Context, head *entry.Head) (*Source, error) {
	e, err := t.StoreBytes(head, nil)
	if err != nil {
		return nil, err
	}
	return Local(e).Open(ctx)
}

// Duplicate stores the whole body of another URL's copy under head.
func (t *Transfers) Duplicate(ctx context.Context, from *Copy, head *entry.Head) (*Source, error) {
	if err := from.Start(ctx); err != nil {
		return nil, err
	}
	src, err := from.Open(t.lifetime) // the download may outlast the request
	if err != nil {
		return nil, err
	}
	e, stored, err := t.download(ctx, head, duplicated{src.stream})
	if err != nil {
		src.Close()
		return nil, err
	}
	return &Source{Copy: Local(e), Entry: e, stream: stored}, nil
}

type duplicated struct{ stream }

func (duplicated) Arrived() bool { return false }
