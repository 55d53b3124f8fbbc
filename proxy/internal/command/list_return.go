package command

import (
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
	"github.com/imapproxy/imapproxy/proxy/internal/tree"
	"github.com/imapproxy/imapproxy/routing"
)

// getReturnOptions returns those of r's return options that c's backend can answer within its own LIST.
func (r *listRequest) getReturnOptions(c *connpool.Connection) (options []string) {
	if r.status != nil && c.Capabilities.Has("LIST-STATUS") && answersStatus(c, r.status) {
		options = append(options, "STATUS ("+strings.Join(r.status, " ")+")")
	}
	if r.myRights && c.Capabilities.Has("LIST-MYRIGHTS") {
		options = append(options, "MYRIGHTS")
	}
	return options
}

// returnData returns the responses that LIST's RETURN options add after each entry.
// Those that found lacks come from ordinary pipelined commands, so a backend needs no
// LIST extension. down collects the routes that have been found unavailable.
func returnData(s *session.Session, r *listRequest, found *tree.Listing, entries []listing.Entry, down map[*routing.Route]bool) ([][]byte, error) {
	if r.status == nil && !r.myRights && r.metadata == nil {
		return nil, nil
	}
	a, extras := s.Account(), make([][]byte, len(entries))
	// For each connection, the index of each entry by the backend's name for it.
	byConnection := map[*connpool.Connection]map[string]int{}
	heldBytes := 0
	flush := func() error {
		for c, indexes := range byConnection {
			err := requestReturnData(a, r, c, found.Returns[c.Backend()], indexes, func(word string, i int, rest string) {
				if heldBytes += len(rest); heldBytes <= a.Limits().HeldResponse {
					line := s.AppendMailbox([]byte("* "+word+" "), a.View().EncodeText(entries[i].Text))
					extras[i] = append(append(extras[i], line...), rest+"\r\n"...)
				}
			})
			if err != nil && !cluster.IsUnavailable(err) {
				return err
			}
		}
		if heldBytes > a.Limits().HeldResponse {
			a.Hit("held_response")
			return wire.No("LIMIT", "There is too much data to return; ask for fewer entries")
		}
		clear(byConnection)
		a.Connections.CloseSurplus()
		return nil
	}
	for i, e := range entries {
		m := locator.Mailbox{Name: e.Name}
		if e.Name.IsZero() || a.Mailboxes.Lookup(&m) != nil || down[m.Match.Route] || m.IsReferred() {
			continue
		}
		a.Mailboxes.RecordVisible(e.Name)
		if err := a.Mailboxes.Open(&m); wire.IsBye(err) {
			return nil, err
		} else if err != nil {
			down[m.Match.Route] = cluster.IsUnavailable(err)
			continue
		}
		if byConnection[m.Connection] == nil {
			byConnection[m.Connection] = map[string]int{}
		}
		if byConnection[m.Connection][m.BackendName] = i; len(byConnection) >= a.Limits().BackendsPerSession {
			if err := flush(); err != nil {
				return nil, err
			}
		}
	}
	return extras, flush()
}

// requestReturnData asks one backend for what listed lacks, and calls add with what follows the name in each response.
func requestReturnData(
	a *account.Account, r *listRequest, c *connpool.Connection, listed *listing.Returns, indexes map[string]int, add func(word string, index int, rest string),
) error {
	var commands [][]byte
	for name, i := range indexes {
		if rest, ok := listed.Get("STATUS", name); ok {
			add("STATUS", i, rest)
		} else if !answersStatus(c, r.status) {
			values, status, err := supplyStatus(a, c, name, r.status)
			if err != nil {
				return err
			}
			if status.OK() {
				add("STATUS", i, values)
			}
		} else if r.status != nil {
			commands = append(commands, statusCommand(name, r.status))
		}
		if rest, ok := listed.Get("MYRIGHTS", name); ok {
			add("MYRIGHTS", i, rest)
		} else if r.myRights && c.Capabilities.Has("ACL") {
			commands = append(commands, wire.Command("MYRIGHTS", name))
		}
		if r.metadata != nil && c.Capabilities.Has("METADATA") && !strings.ContainsAny(name, "*%") {
			commands = append(commands, append(append(wire.Command("GETMETADATA", name), ' '), r.metadata...))
		}
	}
	var claims []backend.Claim
	for _, word := range []string{"STATUS", "MYRIGHTS", "METADATA"} {
		claims = append(claims, backend.Claim{Word: word, Read: func(p *wire.Parser) error {
			if i, ok := indexes[p.AString()]; ok {
				add(word, i, string(p.Rest()))
			}
			return nil
		}})
	}
	statuses, err := c.DoAll(commands, claims...)
	if slices.ContainsFunc(statuses, func(status wire.Status) bool { return status.Kind == "BAD" }) {
		return wire.Bad("A return option is not valid")
	}
	return err
}
