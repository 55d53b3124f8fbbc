package mailstore

import (
	"github.com/imapproxy/imapproxy/internal/backend/readahead"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// Reads is a set of the things that a loop over the listed mailboxes reads of each.
type Reads uint8

// The members of [Reads], in the order in which a loop is expected to read them.
const (
	Statuses Reads = 1 << iota
	Sizes
	Quotas
	ACLs
	Metadata
	OwnRights
)

// ReadAhead pipelines the reads of loops, which are about to run over the mailboxes of the
// present listing or of a later one. Until stop is called, a reply may predate its use.
func ReadAhead(s *Account, loops ...Reads) (stop func()) {
	s.upcoming = loops
	restartReadAhead(s)
	return func() {
		s.upcoming = nil
		restartReadAhead(s)
	}
}

func restartReadAhead(s *Account) {
	if s.Session == nil {
		return
	} else if readahead.Stop(s.Conn); len(s.upcoming) == 0 {
		return
	}
	names := namespace.ParentsFirst(s.Listing.Mailboxes)
	readahead.Start(s.Conn, func() bool { return !s.selection.name.IsZero() }, func() {
		for _, reads := range s.upcoming {
			for _, name := range names {
				predictReads(s, name, reads)
			}
		}
	})
}

// predictReads runs the commands of reads, which fail without being sent.
func predictReads(s *Account, name namespace.Name, reads Reads) {
	encoded, err := s.Encode(name)
	if err != nil {
		return
	}
	if reads&Statuses != 0 {
		_, _ = s.Status(encoded, s.listStatusItems()...)
	}
	if reads&Sizes != 0 {
		_, _ = s.Status(encoded, s.ListSizeItems()...)
	}
	if reads&Quotas != 0 {
		_, _ = s.Quotas(name)
	}
	if reads&ACLs != 0 {
		_, _ = transfer.ReadACL(s.Conn, encoded)
	}
	if reads&Metadata != 0 {
		_, _ = transfer.ReadMetadata(s.Conn, encoded, transfer.AllEntries)
	}
	if reads&OwnRights != 0 {
		_, _ = s.OwnRights(name)
	}
}
