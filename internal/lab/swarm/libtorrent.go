package swarm

import (
	"bufio"
	"cmp"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/lab/origin"
)

const (
	// python is Debian's own, since another on PATH would not see Debian's modules.
	python      = "/usr/bin/python3"
	pieceSize   = 256 << 10
	torrentPort = 6881
	controlPort = "8000"
	controlURL  = "http://127.0.0.1:" + controlPort
)

//go:embed peer.py
var peerScript []byte

// torrents is a full mesh of libtorrent peers, whose seed is the origin.
type torrents struct {
	*testbed
	seeded int64 // the bytes that the origin has uploaded

	mu     sync.Mutex
	pieces map[machine][]int64 // those of the current file that each host has reported
}

func checkLibtorrent() error {
	if err := runTool("", python, "-I", "-c", "import libtorrent"); err != nil {
		return fmt.Errorf("libtorrent is missing; run `apt-get install python3-libtorrent` (%w)", err)
	}
	return nil
}

func (t *torrents) folder(m machine) string { return filepath.Join(t.dir, m.name) }

func (t *torrents) start(ctx context.Context) error {
	script := filepath.Join(t.dir, "peer.py")
	if err := os.WriteFile(script, peerScript, 0o600); err != nil {
		return err
	}
	for _, m := range t.machines() {
		if err := os.Mkdir(t.folder(m), 0o700); err != nil {
			return err
		}
		args := []string{"-I", script, controlPort, m.address(torrentPort), t.folder(m), t.dir, strconv.Itoa(pieceSize)}
		for _, other := range t.machines() {
			if other != m {
				args = append(args, other.address(torrentPort))
			}
		}
		if err := t.programs.start(ctx, m, m.command(python, args...), controlURL+"/ready"); err != nil {
			return err
		}
	}
	return nil
}

func (t *torrents) publish(ctx context.Context, file origin.Object) error {
	t.pieces = map[machine][]int64{}
	// Hashing a large file may take longer than ask allows.
	ctx, cancel := context.WithTimeout(ctx, t.cfg.Timeout)
	defer cancel()
	if err := save(ctx, filepath.Join(t.folder(t.origin), file.Name), file); err != nil {
		return err
	}
	body, err := get(ctx, t.origin.transport(), controlURL+"/seed/"+file.Name)
	if err != nil {
		return fmt.Errorf("seed it: %w", err)
	}
	return body.Close()
}

func save(ctx context.Context, path string, file origin.Object) error {
	out, err := os.Create(path)
	if err != nil {
		return err
	}
	for body := file.Body(); err == nil; err = cmp.Or(err, ctx.Err()) {
		_, err = io.CopyN(out, body, pieceSize)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return errors.Join(err, out.Close())
}

func (t *torrents) fetch(ctx context.Context, host machine, file origin.Object, m *meter) error {
	body, err := get(ctx, host.transport(), controlURL+"/fetch/"+file.Name)
	if err != nil {
		return err
	}
	defer body.Close()
	pieces, err := readPieces(body, file.Size, m)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.pieces[host] = pieces
	return err
}

// readPieces follows a peer's report of a download, and returns the offsets of the pieces that came.
func readPieces(report io.Reader, size int64, m *meter) (offsets []int64, _ error) {
	seen := make([]bool, (size+pieceSize-1)/pieceSize)
	lines := bufio.NewReader(report)
	for len(offsets) < len(seen) {
		line, err := lines.ReadString('\n')
		if err != nil {
			return offsets, fmt.Errorf("libtorrent stopped after %d of %d pieces: %w", len(offsets), len(seen), err)
		}
		line = line[:len(line)-1]
		piece, err := strconv.Atoi(line)
		if err != nil || piece < 0 || piece >= len(seen) || seen[piece] {
			return offsets, fmt.Errorf("libtorrent reported %q in place of a new piece", line)
		}
		offset := int64(piece) * pieceSize
		seen[piece], offsets = true, append(offsets, offset)
		m.add(time.Now(), min(pieceSize, size-offset))
	}
	return offsets, nil
}

// retire checks the files only now, as pieces come in any order.
func (t *torrents) retire(ctx context.Context, file origin.Object) error {
	for _, m := range t.machines() {
		answer, err := m.ask(ctx, controlURL+"/drop/"+file.Name)
		if err == nil && m == t.origin {
			var uploaded int64
			uploaded, err = strconv.ParseInt(string(answer), 10, 64)
			t.seeded += uploaded
		}
		if err != nil {
			return fmt.Errorf("stop the torrent on %s: %w", m.name, err)
		}
	}
	for _, m := range t.machines() {
		path := filepath.Join(t.folder(m), file.Name)
		if err := cmp.Or(ctx.Err(), checkPieces(path, file, t.pieces[m]), os.RemoveAll(path)); err != nil {
			return fmt.Errorf("%s: %w", m.name, err)
		}
	}
	return nil
}

func checkPieces(path string, file origin.Object, offsets []int64) error {
	if len(offsets) == 0 {
		return nil // there may be no file
	}
	saved, err := os.Open(path)
	if err != nil {
		return err
	}
	defer saved.Close()
	for _, offset := range offsets {
		if err := compare(io.NewSectionReader(saved, offset, pieceSize), file, offset, min(offset+pieceSize, file.Size), func(int) {}); err != nil {
			return err
		}
	}
	return nil
}

func (t *torrents) finish(context.Context) (origin.Stats, error) {
	return origin.Stats{Bytes: t.seeded}, nil
}
