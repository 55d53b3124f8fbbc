package imap2

import (
	"fmt"
	"mime"
	"net/mail"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// maxSearchKeys bounds the keys of one search, and so how deeply they nest.
const maxSearchKeys = 256

// A criterion returns those of some UIDs whose messages match it, in order.
//
// IMAP2 can only AND its keys, and lacks several. So the old server is asked
// for one key at a time, and the rest is worked out here.
type criterion func(among []uint32) ([]uint32, error)

func (b *back) search(args *wire.Parser, byUID bool) error {
	args.Space()
	if args.AcceptKeyword("CHARSET") {
		if charset := strings.ToUpper(args.Space().AString()); charset != "US-ASCII" && charset != "UTF-8" {
			return errCharset
		}
		args.Space()
	}
	parser := searchParser{server: b.server, args: args}
	keys := []criterion{parser.key()}
	for args.Accept(' ') {
		keys = append(keys, parser.key())
	}
	if err := end(args); err != nil {
		return err
	}
	if parser.eightBit {
		return errCharset
	}
	box := b.server.box
	uids, err := allOf(keys)(box.shown)
	if err != nil {
		return plainRefusal(err)
	}
	b.modern.PutString("* SEARCH")
	for _, n := range keep(uids, box.live, true) {
		if !byUID {
			n = numberIn(box.shown, n)
		}
		b.modern.PutString(fmt.Sprint(" ", n))
	}
	b.modern.PutString("\r\n")
	return nil
}

var errCharset = wire.Status{Kind: "NO", Code: "BADCHARSET", Args: "(US-ASCII)", Text: "An IMAP2 server can only search for ASCII"}

// keep returns the UIDs that are in set, or those that are not.
func keep(uids, set []uint32, in bool) []uint32 {
	return slices.DeleteFunc(slices.Clone(uids), func(uid uint32) bool { return (numberIn(set, uid) != 0) != in })
}

func allOf(keys []criterion) criterion {
	return func(among []uint32) (_ []uint32, err error) {
		for _, key := range keys {
			if among, err = key(among); err != nil {
				return nil, err
			}
		}
		return among, nil
	}
}

func not(key criterion) criterion {
	return func(among []uint32) ([]uint32, error) {
		matched, err := key(among)
		return keep(among, matched, false), err
	}
}

type searchParser struct {
	server   *server
	args     *wire.Parser
	keys     int
	eightBit bool
}

func (p *searchParser) key() criterion {
	args := p.args
	if p.keys++; p.keys > maxSearchKeys {
		args.Fail("there are too many search keys")
		return nil
	}
	switch c := args.Peek(); {
	case c == '(':
		var keys []criterion
		args.List(func() { keys = append(keys, p.key()) })
		return allOf(keys)
	case c == '*' || '0' <= c && c <= '9':
		return p.set(false)
	default:
		return p.namedKey(args.Keyword())
	}
}

func (p *searchParser) namedKey(name string) criterion {
	args := p.args
	switch name {
	case "ALL", "UNDRAFT":
		return allOf(nil)
	case "DRAFT":
		return not(allOf(nil))
	case "NOT":
		args.Space()
		return not(p.key())
	case "OR":
		args.Space()
		first := p.key()
		args.Space()
		return not(allOf([]criterion{not(first), not(p.key())}))
	case "UID":
		args.Space()
		return p.set(true)
	case "ANSWERED", "DELETED", "FLAGGED", "NEW", "OLD", "RECENT", "SEEN", "UNANSWERED", "UNDELETED", "UNFLAGGED", "UNSEEN":
		return p.remote(name)
	case "BCC", "BODY", "CC", "FROM", "SUBJECT", "TEXT", "TO":
		return p.remote(name + " " + oldAString(p.text()))
	case "KEYWORD":
		return p.keyword()
	case "UNKEYWORD":
		return not(p.keyword())
	case "LARGER", "SMALLER":
		size := args.Space().Number()
		return p.local("RFC822.SIZE", func(m *message) bool { return m.size != size && m.size > size == (name == "LARGER") })
	case "BEFORE", "ON", "SINCE":
		// Old servers differ on two-digit years, so dates are compared here.
		matches := p.date(name)
		return p.local("INTERNALDATE", func(m *message) bool { return matches(m.date) })
	case "SENTBEFORE", "SENTON", "SENTSINCE":
		matches := p.date(strings.TrimPrefix(name, "SENT"))
		return p.local("RFC822.HEADER", func(m *message) bool {
			sent, err := mail.ParseDate(m.header.Get("Date"))
			return err == nil && matches(sent)
		})
	case "HEADER":
		return p.header()
	default:
		args.Fail("an IMAP2 server has no such search key")
		return nil
	}
}

func (p *searchParser) text() string {
	text := p.args.Space().AString()
	p.eightBit = p.eightBit || strings.ContainsFunc(text, func(r rune) bool { return r >= 0x80 })
	return text
}

func (p *searchParser) set(byUID bool) criterion {
	// The set is read again when it is needed, so that only one is held expanded.
	saved := *p.args
	readSet(p.args, 1)
	return func(among []uint32) ([]uint32, error) {
		args := saved
		uids, _ := p.server.box.readMessages(&args, byUID)
		return keep(among, uids, true), nil
	}
}

// An old server may refuse a keyword that the mailbox does not define.
func (p *searchParser) keyword() criterion {
	flag := string(p.args.Space().Atom())
	if !slices.ContainsFunc(p.server.box.flags, func(f string) bool { return strings.EqualFold(f, flag) }) {
		return not(allOf(nil))
	}
	return p.remote("KEYWORD " + flag)
}

func (p *searchParser) date(relation string) func(time.Time) bool {
	day := readDate(p.args, p.args.Space().AString())
	return func(t time.Time) bool {
		order := dayOf(t).Compare(day)
		return relation == "BEFORE" && order < 0 || relation == "ON" && order == 0 || relation == "SINCE" && order >= 0
	}
}

func (p *searchParser) header() criterion {
	field, wanted := p.args.Space().AString(), strings.ToLower(p.text())
	return p.local("RFC822.HEADER", func(m *message) bool {
		return slices.ContainsFunc(m.header.Values(field), func(value string) bool {
			if decoded, err := new(mime.WordDecoder).DecodeHeader(value); err == nil {
				value = decoded
			}
			return strings.Contains(strings.ToLower(value), wanted)
		})
	})
}

// remote is a key that the old server tests.
func (p *searchParser) remote(key string) criterion {
	return func(among []uint32) ([]uint32, error) {
		uids, err := p.server.matching(key)
		return keep(among, uids, true), err
	}
}

// local is a key that is tested here, on an item that the old server sends.
func (p *searchParser) local(item string, matches func(*message) bool) criterion {
	return func(among []uint32) (uids []uint32, err error) {
		err = p.server.describe(among, []string{item}, batchSize, func(m *message) error {
			if matches(m) {
				uids = append(uids, m.uid)
			}
			return nil
		})
		return uids, err
	}
}
