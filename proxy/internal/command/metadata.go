package command

import (
	"cmp"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
	"github.com/imapproxy/imapproxy/proxy/internal/tree"
)

func getMetadata(s *session.Session, c *session.Command) error {
	if ahead := c.Args; ahead.Space().Accept('(') && isMetadataOption(&ahead) {
		// A server would take any other list for one of mailboxes.
		p := c.Args.Space()
		p.List(func() {
			if !isMetadataOption(p) {
				p.Fail("the options of GETMETADATA are MAXSIZE and DEPTH")
			}
			p.Space().Atom()
		})
	}
	if ahead := c.Args; ahead.Space().Peek() != '(' || !s.Account().Env().HomeQuirks().ExpandsMetadataMailboxes {
		return routeMetadata(s, c, access.Read)
	}
	var patterns []string
	p := c.Args.Space()
	before := c.Parsed()
	if p.List(func() { patterns = append(patterns, p.Pattern()) }); p.Err() != nil {
		return p.Err()
	}
	return expandMetadata(s, c, &mailboxArgument{before: before, after: p.Rest()}, patterns, access.Read)
}

func isMetadataOption(p *wire.Parser) bool {
	return p.AcceptKeyword("MAXSIZE") || p.AcceptKeyword("DEPTH")
}

func setMetadata(s *session.Session, c *session.Command) error {
	return routeMetadata(s, c, access.Write)
}

// routeMetadata sends the server's own entries, which have no mailbox, to the home (RFC 5464).
func routeMetadata(s *session.Session, c *session.Command, intent access.Intent) error {
	arg, err := readMailbox(c)
	switch {
	case err != nil:
		return err
	case arg.name == "":
		return relayToHome(s, c)
	case !hasWildcard(arg.name):
		return arg.route(s, intent)
	case intent == access.Write && !s.Account().Env().HomeQuirks().ExpandsMetadataMailboxes:
		return errMetadataWildcard
	}
	return expandMetadata(s, c, &arg, []string{arg.name}, intent)
}

var errMetadataWildcard = wire.No("CANNOT", "A mailbox name cannot hold wildcards here")

func hasWildcard(name string) bool { return strings.ContainsAny(name, "*%") }

// expandMetadata runs the command for each mailbox that matches patterns, as Cyrus and
// Dovecot do. The proxy matches them itself, since on a backend they would reach past the routes.
func expandMetadata(s *session.Session, c *session.Command, arg *mailboxArgument, patterns []string, intent access.Intent) error {
	a, r := s.Account(), new(listRequest)
	if err := checkPatterns(a, "", patterns); err != nil {
		return err
	}
	if err := r.setPatterns(a.View(), "", patterns); err != nil {
		return err
	}
	if err := s.Drain(); err != nil {
		return err
	}
	found, err := tree.List(a, r.Patterns, tree.Options{})
	if err != nil {
		return err
	}
	var result wire.Status // the first refusal, or else the first response code
	for e := range listing.Merge(a.View(), &r.Query, found.Rows) {
		if e.Name.IsZero() {
			continue
		}
		a.Mailboxes.RecordVisible(e.Name)
		m, err := a.Mailboxes.Locate(a.View().EncodeText(e.Text), intent)
		if err != nil {
			return err
		}
		if intent == access.Write && hasWildcard(m.BackendName) {
			return errMetadataWildcard
		}
		status, err := requestMetadata(s, &m, slices.Concat(wire.AppendAString(slices.Clone(arg.before[len(c.Tag())+1:]), m.BackendName), arg.after))
		if status = locator.TranslateStatus(&m, status); err != nil || status.Kind == "BAD" {
			return cmp.Or(err, error(status))
		}
		if result.Kind != "NO" && (!status.OK() || result.Code == "") {
			result = status
		}
		a.Connections.CloseSurplus()
	}
	if result.Kind == "NO" || result.Code != "" && !found.OwnGap && !found.OtherGap {
		return s.Reply(result)
	}
	return replyToListing(s, found)
}

// requestMetadata runs command on m's backend, and relays the METADATA responses about m.
func requestMetadata(s *session.Session, m *locator.Mailbox, command []byte) (wire.Status, error) {
	if !m.Connection.Capabilities.Has("METADATA") {
		return wire.Status{Kind: "NO", Code: "CANNOT", Text: "A mailbox's server has no metadata"}, nil
	}
	return m.Connection.Do(wire.SevenBit(command), backend.Claim{Word: "METADATA", Read: func(p *wire.Parser) error {
		if p.AString() == m.BackendName {
			s.Output().PutLine(append(s.AppendMailbox([]byte("* METADATA "), m.ClientName), p.Rest()...))
		}
		return nil
	}})
}
