package journal

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

const format = 1

// A line is one JSON entry of a file.
type line struct {
	// The first line identifies the move.
	Format      int    `json:"format,omitempty"`
	Name        string `json:"name,omitempty"`
	Destination string `json:"destination,omitempty"`

	// Reservation is that of the latest run.
	Reservation string `json:"reservation,omitempty"`
	// Imported voids the lines of a [Legacy] journal that precede it.
	Imported bool `json:"imported,omitempty"`
	legacyLine
}

// An Origin is the route that a move starts from.
type Origin struct {
	// Backends hold the same mail. The first that answers is the source.
	Backends []string `json:"backends"`
	// Mount is the source's own name of the subtree at MountedAt, if it has another.
	Mount     string `json:"mount,omitempty"`
	MountedAt string `json:"mounted_at,omitempty"`
	// Canonical says that Mount is a canonical name, as in the record of a move.
	Canonical bool `json:"-"`
}

// Equal reports whether two origins lead to the same mailboxes. other may be nil.
func (o *Origin) Equal(other *Origin) bool {
	return other != nil && slices.Equal(o.Backends, other.Backends) && o.Mount == other.Mount && o.MountedAt == other.MountedAt
}

// A File is the local journal of one move. Only one process has it open, so the
// process that wrote it before is dead. The zero File is kept in memory.
type File struct {
	Path string
	// Reservation is that of the latest run.
	Reservation string
	// Legacy is nil unless the file has checkpoints that are not in Consul.
	Legacy *Legacy

	file *os.File
}

// Open reads or starts the journal of moving root to destination.
func Open(path string, root namespace.Name, destination string) (*File, error) {
	err := os.MkdirAll(filepath.Dir(path), 0o700)
	f := &File{Path: path}
	if err == nil {
		f.file, err = os.OpenFile(filepath.Clean(path), os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot keep a journal; name a file with --journal: %w", err)
	}
	if err = syscall.Flock(int(f.file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		err = errors.New("another move is at work with it")
	} else if err == nil {
		err = f.replay(line{Format: format, Name: root.String(), Destination: destination})
	}
	if err != nil {
		f.Close()
		return nil, fmt.Errorf("journal %s: %w", path, err)
	}
	return f, nil
}

// replay reads the file, which must be empty or start with header.
func (f *File) replay(header line) error {
	info, err := f.file.Stat()
	if err != nil {
		return err
	}
	var size int64
	for reader := bufio.NewReader(f.file); ; {
		text, err := reader.ReadBytes('\n')
		switch {
		case errors.Is(err, io.EOF) && len(text) > 0 && size > 0:
			return f.file.Truncate(size) // A crash has torn the last line.
		case errors.Is(err, io.EOF) && size > 0:
			return nil
		case errors.Is(err, io.EOF) && len(text) == 0:
			return f.append(header)
		case err != nil && !errors.Is(err, io.EOF):
			return err
		}
		var l line
		err = errors.Join(err, json.Unmarshal(text, &l))
		if size == 0 && (err != nil || l.Format != header.Format || l.Name != header.Name || l.Destination != header.Destination) {
			return fmt.Errorf("it is not a format %d journal of moving %s to %s", header.Format, header.Name, header.Destination)
		}
		switch {
		case err != nil:
		case l.Reservation != "":
			f.Reservation = l.Reservation
		case l.Imported:
			f.Legacy = nil
		case l.Origin != nil:
			f.Legacy = &Legacy{Origin: l.Origin, Modified: info.ModTime(), mailboxes: map[namespace.Name]*legacyMailbox{}}
		case f.Legacy != nil:
			err = f.Legacy.apply(l.legacyLine)
		}
		if err != nil {
			return fmt.Errorf("it is corrupt at byte %d; delete it to go on without: %w", size, err)
		}
		size += int64(len(text))
	}
}

// append does not sync, since losing a line only makes the next run wait for the reservation to expire.
func (f *File) append(l line) error {
	if f.file == nil {
		return nil
	}
	text, err := json.Marshal(l)
	if err == nil {
		_, err = f.file.Write(append(text, '\n'))
	}
	if err != nil {
		return fmt.Errorf("write the journal: %w", err)
	}
	return nil
}

// RecordReservation records the reservation of this run.
func (f *File) RecordReservation(id string) error {
	f.Reservation = id
	return f.append(line{Reservation: id})
}

// DiscardLegacy records that Legacy has been imported, or is obsolete.
func (f *File) DiscardLegacy() error {
	if f.Legacy == nil {
		return nil
	}
	f.Legacy = nil
	if err := f.append(line{Imported: true}); err != nil {
		return err
	}
	return f.file.Sync()
}

// Close lets another process open the file.
func (f *File) Close() {
	if f.file != nil {
		_ = f.file.Close() // Nothing is buffered.
	}
}
