package command

import "github.com/imapproxy/imapproxy/internal/imap/wire"

// holdURLs reads on for as long as the next literal is a URL, not a message. It
// then starts the command's arguments again.
func (u *upload) holdURLs() error {
	c := u.command
	for c.Rewind(); c.Literal().Present() && endsInURLKeyword(c.Args.Rest(), c.HasStreamed()); c.Rewind() {
		if err := u.session.Input.HoldLiteral(); err != nil {
			return err
		}
	}
	return nil
}

// endsInURLKeyword reports whether arguments end where CATENATE wants a URL.
// Unless they continue earlier ones, their first is a mailbox, which may be named URL.
func endsInURLKeyword(args []byte, continued bool) bool {
	const keyword = "URL "
	at := len(args) - len(keyword)
	return at >= 1 && wire.EqualFold(args[at:], keyword) && (args[at-1] == ' ' || args[at-1] == '(') && (continued || at > 1)
}

// translateLine moves the arguments of one line to text, up to the literal that may end it.
func (u *upload) translateLine(p *wire.Parser) error {
	for opened := false; len(p.Rest()) > 0 && !u.answered(); {
		if (u.inUTF8 || u.inCatenate) && p.Accept(')') {
			if u.inCatenate && !u.inUTF8 {
				u.text, u.inCatenate = append(u.text, ')'), false
			}
			u.inUTF8 = false
			continue
		}
		if !opened {
			p.Space()
			u.text = append(u.text, ' ')
		}
		opened = false
		switch {
		case len(p.Rest()) == 0:
		case p.AcceptKeyword("UTF8"):
			// The wrapper of RFC 6855 only says that headers may be UTF-8, which backends store anyway.
			if p.Space().Expect('('); u.inCatenate {
				u.text = append(u.text, "TEXT "...)
			}
			if u.inUTF8 = true; len(p.Rest()) > 0 {
				p.Fail("UTF8 must be followed by a literal")
			}
		case !u.inCatenate && p.AcceptKeyword("CATENATE"):
			p.Space().Expect('(')
			u.text, u.inCatenate, opened = append(u.text, "CATENATE ("...), true, true
		case u.inCatenate && p.AcceptKeyword("URL"):
			if url := p.Space().AString(); p.Err() == nil {
				if err := u.addURL(url); err != nil {
					return err
				}
			}
		case u.inCatenate:
			if u.text = append(u.text, "TEXT"...); !p.AcceptKeyword("TEXT") {
				p.Fail("a part of CATENATE must be TEXT or URL")
			}
		default:
			u.text = append(u.text, wire.SevenBit(p.Value())...)
		}
	}
	return p.Err()
}
