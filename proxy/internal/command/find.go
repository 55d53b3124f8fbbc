package command

import (
	"cmp"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
	"github.com/imapproxy/imapproxy/proxy/internal/tree"
)

// find is RFC 1176's LIST.
func find(s *session.Session, c *session.Command) error {
	p, a := &c.Args, s.Account()
	kind, pattern := p.Space().Keyword(), p.Space().Pattern()
	if err := p.End(); err != nil {
		return err
	}
	word, ok := map[string]string{"MAILBOXES": "MAILBOX", "BBOARDS": "BBOARD"}[kind]
	if !ok {
		return wire.Bad("FIND takes MAILBOXES or BBOARDS")
	}
	if err := cmp.Or(s.Drain(), checkPatterns(a, "", []string{pattern})); err != nil {
		return err
	}
	view := a.View()
	pattern, err := view.DecodeText(pattern)
	if err != nil {
		return wire.Bad("Invalid pattern: " + err.Error())
	}
	head, _ := view.PatternHead(pattern)
	q := listing.Query{Patterns: []string{head + "*"}}
	prefix, _ := bboardPrefix(view)
	if word == "BBOARD" {
		q.Patterns = append(q.Patterns, prefix+head+"*")
	}
	found, err := tree.List(a, q.Patterns, tree.Options{})
	if err != nil {
		return err
	}
	match := listing.CompileFind(pattern)
	for e := range listing.Merge(view, &q, found.Rows) {
		if e.Name.IsZero() || e.Text == "INBOX" || (e.Name.Owner() == "") != (word == "BBOARD") {
			continue
		}
		if word == "BBOARD" {
			e.Text = strings.TrimPrefix(e.Text, prefix)
		}
		if match.Match(e.Text, 0, 0) {
			s.Output().PutLine(wire.AppendAString([]byte("* "+word+" "), view.EncodeText(e.Text)))
		}
	}
	return replyToListing(s, found)
}
