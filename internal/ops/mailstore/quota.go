package mailstore

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// Usage is an amount of mail.
type Usage struct{ Mailboxes, Messages, Bytes int64 }

// ReadUsage adds up the listed mailboxes. One that cannot be read is left for the sync to report.
func (s *Account) ReadUsage() (total Usage, err error) {
	items := s.ListSizeItems()
	for _, name := range namespace.ParentsFirst(s.Listing.Mailboxes) {
		encoded, _ := s.Encode(name)
		values, err := s.Status(encoded, items...)
		if err == nil && len(items) == 1 && values["MESSAGES"] > 0 {
			if _, err = s.Select(encoded, true); err == nil {
				values["SIZE"], _ = (&transfer.Source{Conn: s.Conn}).Size()
				_ = s.Unselect()
			}
		}
		total = Usage{total.Mailboxes + 1, total.Messages + values["MESSAGES"], total.Bytes + values["SIZE"]}
	}
	return total, s.Failure()
}

// A Quota is the limits on one quota root, and how much of each is used, by resource (RFC 9208).
type Quota struct {
	Root         string
	Limits, Used map[string]int64
}

// String returns the limits as SETQUOTA takes them.
func (q Quota) String() string {
	var words []string
	for _, resource := range slices.Sorted(maps.Keys(q.Limits)) {
		words = append(words, fmt.Sprintf("%s %d", resource, q.Limits[resource]))
	}
	return "(" + strings.Join(words, " ") + ")"
}

// Quotas returns those with a limit that apply to a mailbox, or else to the nearest one above it that exists.
func (s *Account) Quotas(name namespace.Name) (all []Quota, err error) {
	if !s.Capabilities.Has("QUOTA") {
		return nil, nil
	}
	for ok := true; ok; name, ok = name.Parent() {
		encoded, unnamed := s.Encode(name)
		if unnamed != nil {
			continue
		}
		status, err := s.Do(wire.Command("GETQUOTAROOT", encoded), backend.Claim{Word: "QUOTA", Read: func(p *wire.Parser) error {
			q := Quota{p.AString(), map[string]int64{}, map[string]int64{}}
			if p.Accept(' ') { // Courier leaves out an empty list.
				p.List(func() {
					resource := p.Keyword()
					q.Used[resource], q.Limits[resource] = p.Space().Number(), p.Space().Number()
				})
			}
			if len(q.Limits) > 0 {
				all = append(all, q)
			}
			return nil
		}})
		if err != nil || status.OK() {
			return all, err
		}
	}
	return nil, nil
}
