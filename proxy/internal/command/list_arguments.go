package command

import (
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// maxMetadataBytes bounds the entries of RETURN (METADATA ...), which are repeated for each mailbox.
const maxMetadataBytes = 8 << 10

// A listRequest is a LIST, LSUB, RLIST, RLSUB or XLIST command.
type listRequest struct {
	listing.Query
	reference string
	remote    bool
	// word is the name of its responses.
	word string
	// What to add about each mailbox (RFC 5819, RFC 8440, RFC 9590).
	status   []string
	myRights bool
	metadata []byte
}

func readListRequest(a *account.Account, c *session.Command) (*listRequest, error) {
	name, p := c.Name(), c.Args.Space()
	r := &listRequest{remote: name[0] == 'R', word: name[len(name)-len("LIST"):]}
	if r.LSUB = r.word == "LSUB"; name == "XLIST" && a.Env().HomeQuirks().AnswersXLIST {
		r.word = name
	}
	extensible := name == "LIST"
	if extensible && p.Peek() == '(' {
		r.readSelectionOptions(p)
		p.Space()
	}
	reference := p.AString()
	var patterns []string
	if p.Space(); extensible && p.Peek() == '(' {
		r.Extended = true
		p.List(func() { patterns = append(patterns, p.Pattern()) })
	} else {
		patterns = append(patterns, p.Pattern())
	}
	if extensible && p.Accept(' ') {
		if !p.AcceptKeyword("RETURN") {
			p.Fail("expected RETURN")
		}
		r.readReturnOptions(p.Space())
	}
	if err := p.End(); err != nil {
		return nil, err
	}
	if len(r.metadata) > maxMetadataBytes {
		return nil, wire.No("LIMIT", "There are too many metadata entries to return for each mailbox")
	}
	a.EnableImpliedCondstore("STATUS", []byte(strings.Join(r.status, " ")))
	if err := checkPatterns(a, reference, patterns); err != nil {
		return nil, err
	}
	return r, r.setPatterns(a.View(), reference, patterns)
}

func (r *listRequest) readSelectionOptions(p *wire.Parser) {
	r.Extended = true
	p.List(func() {
		switch p.Keyword() {
		case "SUBSCRIBED":
			r.SelectSubscribed = true
		case "REMOTE":
			r.remote = true
		case "RECURSIVEMATCH":
			r.RecursiveMatch = true
		case "SPECIAL-USE":
			r.SelectSpecialUse = true
		default:
			p.Fail("a selection option is unknown")
		}
	})
	if r.RecursiveMatch && !r.SelectSubscribed {
		p.Fail("RECURSIVEMATCH needs SUBSCRIBED")
	}
}

func (r *listRequest) readReturnOptions(p *wire.Parser) {
	r.Extended = true
	p.List(func() {
		switch p.Keyword() {
		case "CHILDREN", "SPECIAL-USE": // Always returned.
		case "SUBSCRIBED":
			r.ReturnSubscribed = true
		case "STATUS":
			r.status = readStatusItems(p.Space())
		case "MYRIGHTS":
			r.myRights = true
		case "METADATA":
			r.metadata = wire.SevenBit(p.Space().Value())
		default:
			p.Fail("a return option is unknown")
		}
	})
}

// setPatterns decodes the patterns, and joins the reference to each.
func (r *listRequest) setPatterns(view *namespace.View, reference string, patterns []string) (err error) {
	if r.reference, err = view.DecodePattern(reference); err != nil {
		return wire.Bad("Invalid reference: " + err.Error())
	}
	delimiter := string(view.Delimiter(r.reference))
	for _, pattern := range patterns {
		text, err := view.DecodePattern(pattern)
		switch {
		case err != nil:
			return wire.Bad("Invalid pattern: " + err.Error())
		case text == "":
			continue
		case strings.HasSuffix(r.reference, delimiter):
			text = strings.TrimPrefix(text, delimiter)
		}
		r.Patterns = append(r.Patterns, r.reference+text)
	}
	return nil
}

// checkPatterns bounds the work of matching. A pattern beyond the first costs as
// much as a wildcard, and counts as one.
func checkPatterns(a *account.Account, reference string, patterns []string) error {
	wildcards := -1
	for _, pattern := range patterns {
		if len(reference)+len(pattern) > a.Limits().MailboxName {
			a.Hit("mailbox_name")
			return wire.No("LIMIT", "The pattern is too long")
		}
		pattern = reference + pattern
		if wildcards += 1 + strings.Count(pattern, "*") + strings.Count(pattern, "%"); wildcards > a.Limits().Wildcards {
			a.Hit("wildcards")
			return wire.No("LIMIT", "There are too many wildcards or patterns")
		}
	}
	return nil
}
