package audit

import (
	"errors"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/readahead"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/routing/shares"
)

func (in *Inspector) inspectMailboxes(s *master.Session, places []*Place) error {
	readahead.Start(s.Conn, func() bool { return false }, func() {
		for _, p := range places {
			encodedName, _ := s.View.Encode(p.Name)
			if in.Pick(p) {
				_, _ = readCounters(s, encodedName)
			}
			if in.ReadACLs {
				_, _ = transfer.ReadACL(s.Conn, encodedName)
			}
		}
	})
	defer readahead.Stop(s.Conn)
	for _, p := range places {
		if err := in.inspectMailbox(s, p); err != nil {
			return err
		}
	}
	return nil
}

func readCounters(s *master.Session, encodedName string) (map[string]int64, error) {
	return s.Status(encodedName, "MESSAGES", "UIDVALIDITY", "UIDNEXT")
}

// readLastUsedNext returns the UID after that of the last message in m. Relocated deliveries raise UIDNEXT beyond it.
func readLastUsedNext(s *master.Session, encoded string, m Mailbox) (uint32, error) {
	if m.Messages == 0 {
		return m.UIDNext, nil
	}
	var last wire.UIDSet
	_, err := s.Select(encoded, true)
	if err == nil {
		last, err = s.Search("UID *")
		err = errors.Join(err, s.Unselect())
	}
	if err != nil || len(last) == 0 {
		return m.UIDNext, s.Failure()
	}
	return last[len(last)-1].Last + 1, nil
}

func (in *Inspector) inspectMailbox(s *master.Session, p *Place) error {
	encodedName, _ := s.View.Encode(p.Name)
	var (
		picked   []Mailbox
		grantees []string
	)
	if in.Pick(p) {
		status, err := readCounters(s, encodedName)
		switch m := (Mailbox{Name: p.Name, Messages: status["MESSAGES"], UIDValidity: uint32(status["UIDVALIDITY"]), UIDNext: uint32(status["UIDNEXT"])}); { //nolint:gosec // UIDs have 32 bits.
		case err == nil && in.IsCopied != nil && in.IsCopied(m):
			picked = append(picked, m)
		case err == nil:
			if m.UIDNext, err = readLastUsedNext(s, encodedName, m); err != nil {
				return err
			}
			picked = append(picked, m)
		case product.IsNonexistent(err) && p.Name.Owner() != "":
		case errors.As(err, new(wire.Status)) && s.Failure() == nil:
			picked = append(picked, Mailbox{Name: p.Name, Messages: Uncounted})
		default:
			return err
		}
	}
	if len(picked) > 0 {
		if picked[0].seenBy = s.User; in.StandIn != nil {
			picked[0].StandIn = in.StandIn(p)
		}
	}
	if in.ReadACLs {
		acl, err := transfer.ReadACL(s.Conn, encodedName)
		if err != nil {
			return err
		}
		for identifier := range acl {
			if in.OnGrant != nil {
				in.OnGrant(Grant{in.Site.Backend.Name, s.User, encodedName, p.Name, identifier})
			}
		}
		if grantees = backend.GranteesIn(s.Product(), acl, p.Name.Owner()); acl == nil && p.Name.Owner() == "" {
			grantees = []string{shares.Everyone} // Somebody can see it, and nothing says who.
		}
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.Picked, in.Mailboxes = append(in.Picked, picked...), in.Mailboxes+1; in.Grantees == nil {
		in.Grantees = map[string]uint64{}
	}
	for _, grantee := range grantees {
		in.Grantees[grantee] = 0
	}
	return nil
}
