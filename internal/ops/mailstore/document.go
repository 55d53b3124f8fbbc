package mailstore

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/gzipdata"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
)

const (
	// documentHeader precedes the base64 of a document. Its sender is that of fillers.
	documentHeader = "From: imapproxy@invalid\r\nSubject: Replication state\r\n\r\n"
	documentLine   = 76
	// maxDocumentBytes bounds a document after decompression.
	maxDocumentBytes = 64 << 20
)

// A Document is a value that is stored as the only message of a private mailbox.
type Document struct {
	Account *Account
	Mailbox namespace.Name
}

// Read returns what Write has stored, or nil. It returns nil for a corrupt document too.
func (d Document) Read(ctx context.Context) (document []byte, err error) {
	s, name := d.Account, d.Mailbox
	err = s.run(ctx, func() error {
		if _, err := s.Encode(name); err != nil {
			return nil //nolint:nilerr // The server has no such namespace.
		}
		if err := s.open(name, false); err != nil || s.selection.Exists == 0 {
			return err
		}
		return transfer.FetchChanged(s.Conn, "*", "BODY.PEEK[]", "", func(_ uint32, values map[string][]byte) error {
			p := wire.NewParser(values["BODY[]"])
			_, encoded, _ := strings.Cut(p.AString(), "\r\n\r\n")
			if compressed, err := base64.StdEncoding.DecodeString(encoded); err == nil {
				document, _ = gzipdata.Decompress(compressed, maxDocumentBytes)
			}
			return nil
		})
	})
	if errors.Is(err, mailsync.ErrNotFound) {
		return nil, nil
	}
	return document, err
}

// Write makes document the only message of a private mailbox, which it creates if need be.
func (d Document) Write(ctx context.Context, document []byte) error {
	s, name := d.Account, d.Mailbox
	encodedName, err := s.Encode(name)
	if err != nil {
		return err
	}
	message := []byte(documentHeader)
	for line := range slices.Chunk(base64.StdEncoding.AppendEncode(nil, gzipdata.Compress(document)), documentLine) {
		message = append(append(message, line...), "\r\n"...)
	}
	if s.run(ctx, func() error { return s.open(name, true) }) != nil {
		if err := s.Create(ctx, name); err != nil {
			return err
		}
	}
	return s.run(ctx, func() error {
		if s.selection.name != name {
			if err := s.open(name, true); err != nil {
				return err
			}
		}
		if err := s.Must(wire.Command("APPEND", encodedName, string(message))); err != nil || s.selection.Exists == 0 {
			return err
		}
		older := fmt.Sprintf("1:%d", s.selection.UIDNext-1)
		_, err := s.DoAll([][]byte{[]byte("UID STORE " + older + ` +FLAGS.SILENT (\Deleted)`), []byte("UID EXPUNGE " + older)})
		return err
	})
}
