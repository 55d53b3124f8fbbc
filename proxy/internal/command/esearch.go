package command

import (
	"bytes"
	"cmp"
	"maps"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/notify"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
	"github.com/imapproxy/imapproxy/proxy/internal/tree"
)

const (
	// searchBatch is how many mailboxes one command names to a backend.
	searchBatch = 100
	// maxSearchFilters bounds the listings that one command costs.
	maxSearchFilters = 16
)

// multiSearch serves ESEARCH (RFC 7377). It finds the mailboxes itself, and names them to their backends.
func multiSearch(s *session.Session, c *session.Command) error {
	a, p := s.Account(), c.Args.Space()
	var filters []notify.Filter
	if p.AcceptKeyword("IN") {
		p.Space().List(func() { filters = append(filters, notify.ParseFilter(p, a.View(), a.Limits().MailboxName)) })
		p.Space()
	}
	if err := p.Err(); err != nil {
		return err
	}
	if len(filters) > maxSearchFilters {
		return wire.No("LIMIT", "Too many sources to search in; name several mailboxes in one")
	}
	if slices.ContainsFunc(filters, notify.Filter.HasTooManyNames) {
		return wire.No("LIMIT", "Too many mailboxes are named")
	}
	others := slices.DeleteFunc(slices.Clone(filters), notify.Filter.IsSelected)
	withSelected := len(others) < len(filters) || len(filters) == 0
	if withSelected && a.Selected().Connection == nil {
		return wire.Bad("No mailbox is selected")
	}
	search, options := p.Rest(), wire.NewParser(append([]byte(" "), p.Rest()...))
	readReturnOptions(s, &options)
	if len(others) == 0 {
		search = slices.Concat(search[:len(search)-len(options.Rest())], s.Mailbox.ToBackendCriteria(options.Rest()))
	}
	if err := s.Drain(); err != nil {
		return err
	}
	mailboxes, err := findMailboxes(a, others, withSelected)
	if err == nil {
		err = s.ReportExpunges()
	}
	if err != nil {
		return err
	}
	for len(mailboxes) > 0 {
		n := 1
		for n < min(len(mailboxes), searchBatch) && mailboxes[n].Match.Route == mailboxes[0].Match.Route {
			n++
		}
		if err := searchIn(s, c, mailboxes[:n], len(others) == 0, search); err != nil {
			return err
		}
		mailboxes = mailboxes[n:]
	}
	return s.OK()
}

// findMailboxes returns what some filters pick, each claimed and looked up.
func findMailboxes(a *account.Account, filters []notify.Filter, withSelected bool) (mailboxes []locator.Mailbox, err error) {
	picked := map[namespace.Name]bool{}
	if withSelected {
		picked[a.Selected().Name] = true
	}
	for _, f := range filters {
		rows, err := tree.ListParts(a, tree.Divide(a, f.Patterns(), f.Scopes()), f.NeedsSubscriptions())
		if err != nil {
			return nil, err
		}
		for _, row := range rows {
			if (row.Subscription || row.Selectable()) && f.Matches(notify.Mailbox{Name: row.Name, Subscribed: row.Subscription}) {
				picked[row.Name] = true
			}
		}
	}
	for _, name := range namespace.ParentsFirst(picked) {
		m := locator.Mailbox{Name: name}
		a.Mailboxes.RecordVisible(name)
		if err := cmp.Or(a.Mailboxes.Claim(name), a.Mailboxes.Lookup(&m)); err != nil {
			return nil, err
		}
		mailboxes = append(mailboxes, m)
	}
	return mailboxes, nil
}

// searchIn searches some mailboxes of one route.
func searchIn(s *session.Session, c *session.Command, mailboxes []locator.Mailbox, onlySelected bool, search []byte) error {
	a := s.Account()
	byConnection := map[*connpool.Connection]map[string]namespace.Name{}
	for _, m := range mailboxes {
		if err := a.Mailboxes.Open(&m); err != nil {
			return err
		}
		if byConnection[m.Connection] == nil {
			byConnection[m.Connection] = map[string]namespace.Name{}
		}
		byConnection[m.Connection][m.BackendName] = m.Name
	}
	for connection, names := range byConnection {
		source := []byte("selected")
		if !onlySelected {
			source = append(bytes.Replace(wire.Command("mailboxes (", slices.Sorted(maps.Keys(names))...), []byte("( "), []byte("("), 1), ')')
		}
		err := connection.Must(wire.SevenBit(slices.Concat([]byte("ESEARCH IN ("), source, []byte(") "), search)), backend.Claim{Word: "ESEARCH", Read: func(p *wire.Parser) error {
			putSearchResult(s, c, p, names)
			return nil
		}})
		if status, refused := cluster.AsRefusal(err); refused {
			return locator.TranslateStatus(nil, status)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func putSearchResult(s *session.Session, c *session.Command, p *wire.Parser, names map[string]namespace.Name) {
	var name namespace.Name
	var validity []byte
	p.List(func() {
		switch p.Keyword() {
		case "MAILBOX":
			name = names[p.Space().AString()]
		case "UIDVALIDITY":
			validity = p.Space().Value()
		default:
			p.Space().Value()
		}
	})
	if encoded, known := s.Account().View().Encode(name); known && p.Err() == nil {
		line := s.AppendMailbox(append(wire.AppendString([]byte("* ESEARCH (TAG "), c.Tag()), " MAILBOX "...), encoded)
		s.Output().PutLine(slices.Concat(line, []byte(" UIDVALIDITY "), validity, []byte(")"), p.Rest()))
	}
}
