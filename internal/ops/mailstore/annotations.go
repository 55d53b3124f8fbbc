package mailstore

import (
	"cmp"

	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// ReadMetadata is [transfer.ReadMetadata] for a mailbox, with the annotations of its messages. isPrivate selects only the user's own.
func (s *Account) ReadMetadata(name namespace.Name, isPrivate bool) (metadata transfer.Metadata, annotations transfer.Annotations, err error) {
	encoded, err := s.Encode(name)
	if err != nil {
		return metadata, nil, err
	}
	if metadata, err = transfer.ReadMetadata(s.Conn, encoded, transfer.AllEntries); err != nil {
		return metadata, nil, err
	}
	attribute, hasAnnotations := "value", metadata.AnnotationBytes > 0
	if isPrivate {
		metadata, attribute = metadata.SelectPrivate(), "value.priv"
	}
	if !hasAnnotations || s.open(name, false) != nil { // The user may not read it.
		return metadata, nil, s.Failure()
	}
	annotations, err = transfer.ReadAnnotations(s.Conn, attribute)
	return metadata, annotations, cmp.Or(err, s.Deselect())
}

// WriteMetadata reverses ReadMetadata, and reports whether the server took everything. copyOf maps the UIDs in annotations to this server's.
func (s *Account) WriteMetadata(name namespace.Name, metadata transfer.Metadata, annotations transfer.Annotations, copyOf map[uint32]uint32) (bool, error) {
	encoded, err := s.Encode(name)
	if err != nil {
		return false, err
	}
	whole, err := metadata.Write(s.Conn, encoded)
	if err != nil || len(annotations) == 0 {
		return whole, err
	}
	if s.open(name, true) != nil {
		return false, s.Failure()
	}
	stored, err := annotations.Write(s.Conn, copyOf)
	return whole && stored, cmp.Or(err, s.Deselect())
}

// SubtractMetadata deletes the entries of a mailbox that expected lacks, and returns those of expected that are yet to be written.
func (s *Account) SubtractMetadata(name namespace.Name, expected transfer.Metadata) (transfer.Metadata, error) {
	encoded, err := s.Encode(name)
	if err != nil {
		return expected, err
	}
	return expected.Subtract(s.Conn, encoded)
}

// PairWithItself maps each UID of a mailbox to itself.
func (s *Account) PairWithItself(name namespace.Name) (map[uint32]uint32, error) {
	if err := s.open(name, false); err != nil {
		return nil, err
	}
	uids, err := s.Search("ALL")
	pairs := make(map[uint32]uint32, uids.Len())
	for uid := range uids.All() {
		pairs[uid] = uid
	}
	return pairs, cmp.Or(err, s.Deselect())
}
