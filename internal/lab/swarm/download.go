package swarm

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/pcache/pcache/internal/lab/origin"
)

const (
	// askTimeout bounds a connection's setup, and a question to a program.
	askTimeout = 30 * time.Second
	maxAnswer  = 16 << 20
	chunkSize  = 64 << 10
)

// meter follows one download.
type meter struct {
	began, last time.Time
	stall       time.Duration
	bytes       int64
}

func newMeter(now time.Time) *meter { return &meter{began: now, last: now} }

// add notes that n bytes came. The wait for the first counts as a stall too.
func (m *meter) add(now time.Time, n int64) {
	m.stall = max(m.stall, now.Sub(m.last))
	m.last = now
	m.bytes += n
}

func (m *meter) seconds() float64 { return m.last.Sub(m.began).Seconds() }

// get returns the body of a 200.
func get(ctx context.Context, via http.RoundTripper, url string) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	response, err := via.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode != http.StatusOK {
		defer response.Body.Close()
		reason, _ := io.ReadAll(io.LimitReader(response.Body, 512)) // the status is the error
		return nil, fmt.Errorf("%s answered %s: %s", url, response.Status, bytes.TrimSpace(reason))
	}
	return response.Body, nil
}

// ask returns a short answer from a program on m.
func (m machine) ask(ctx context.Context, url string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	body, err := get(ctx, m.transport(), url)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	return io.ReadAll(io.LimitReader(body, maxAnswer))
}

// download fetches file from the origin at base, and checks it.
func download(ctx context.Context, via http.RoundTripper, base string, file origin.Object, m *meter) error {
	body, err := get(ctx, via, file.URL(base))
	if err != nil {
		return err
	}
	defer body.Close()
	return compare(body, file, 0, file.Size, func(n int) { m.add(time.Now(), int64(n)) })
}

// compare checks that body is exactly the bytes of file from offset up to end.
// Unlike Object.Verify it stops at a wrong byte, which a later cancellation would hide.
func compare(body io.Reader, file origin.Object, offset, end int64, arrived func(n int)) error {
	content := file.Body()
	got, want := make([]byte, chunkSize), make([]byte, chunkSize)
	for {
		n, err := body.Read(got)
		if int64(n) > end-offset {
			return fmt.Errorf("%w: it goes on after %d bytes", origin.ErrWrong, end)
		}
		if n > 0 {
			arrived(n)
			_, _ = content.ReadAt(want[:n], offset) // generated, and within the file
			if !bytes.Equal(got[:n], want[:n]) {
				return fmt.Errorf("%w: it differs between bytes %d and %d", origin.ErrWrong, offset, offset+int64(n))
			}
			offset += int64(n)
		}
		switch {
		case err == nil:
		case !errors.Is(err, io.EOF):
			return fmt.Errorf("the body broke off after %d of %d bytes: %w", offset, end, err)
		case offset < end:
			return fmt.Errorf("%w: it ends after %d of %d bytes", origin.ErrWrong, offset, end)
		default:
			return nil
		}
	}
}
