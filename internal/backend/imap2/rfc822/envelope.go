package rfc822

import (
	"mime"
	"net/mail"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// An nstring is a string or NIL.
type nstring struct {
	text    string
	present bool
}

func nilIfEmpty(text string) nstring { return nstring{text, text != ""} }

// IMAP2 allows an atom here.
func readNString(p *wire.Parser) nstring {
	if p.AcceptKeyword("NIL") {
		return nstring{}
	}
	return nstring{p.AString(), true}
}

// A Quoter appends a string as one of the two protocols writes it.
type Quoter func(dst []byte, text string) []byte

func (s nstring) append(dst []byte, quote Quoter) []byte {
	if !s.present {
		return append(dst, "NIL"...)
	}
	return quote(dst, s.text)
}

type address struct{ name, route, mailbox, host nstring }

// An Envelope is the data of the FETCH item ENVELOPE.
type Envelope struct {
	date, subject        nstring
	addresses            [6][]address // from, sender, reply-to, to, cc, bcc
	inReplyTo, messageID nstring
}

// ReadEnvelope reads an envelope as IMAP2 or IMAP4 writes it.
func ReadEnvelope(p *wire.Parser) *Envelope {
	e := new(Envelope)
	p.Expect('(')
	e.date, e.subject = readNString(p), readNString(p.Space())
	for i := range e.addresses {
		if p.Space().AcceptKeyword("NIL") {
			continue
		}
		for p.Expect('('); p.Accept('('); p.Accept(' ') {
			a := address{readNString(p), readNString(p.Space()), readNString(p.Space()), readNString(p.Space())}
			p.Expect(')')
			e.addresses[i] = append(e.addresses[i], a)
		}
		p.Expect(')')
	}
	e.inReplyTo, e.messageID = readNString(p.Space()), readNString(p.Space())
	p.Expect(')')
	return e
}

// AppendIMAP2 leaves out the addresses without a host by which IMAP4 marks a
// group's start and end. An old client would take them for people.
func (e *Envelope) AppendIMAP2(dst []byte, quote Quoter) []byte {
	old := *e
	for i, list := range old.addresses {
		old.addresses[i] = slices.DeleteFunc(slices.Clone(list), func(a address) bool { return !a.host.present })
	}
	return old.append(dst, quote)
}

// AppendIMAP4 gives an empty host to an address that has none, unless it does
// start a group.
func (e *Envelope) AppendIMAP4(dst []byte) []byte {
	for _, list := range e.addresses {
		if !slices.Contains(list, address{}) {
			for i := range list {
				list[i].host.present = true
			}
		}
	}
	return e.append(dst, wire.AppendString)
}

func (e *Envelope) append(dst []byte, quote Quoter) []byte {
	texts := func(fields ...nstring) {
		for i, field := range fields {
			if i > 0 {
				dst = append(dst, ' ')
			}
			dst = field.append(dst, quote)
		}
	}
	dst = append(dst, '(')
	texts(e.date, e.subject)
	for _, list := range e.addresses {
		if len(list) == 0 {
			dst = append(dst, " NIL"...)
			continue
		}
		dst = append(dst, " ("...)
		for _, a := range list {
			dst = append(dst, '(')
			texts(a.name, a.route, a.mailbox, a.host)
			dst = append(dst, ')')
		}
		dst = append(dst, ')')
	}
	dst = append(dst, ' ')
	texts(e.inReplyTo, e.messageID)
	return append(dst, ')')
}

// envelopeOf works out the envelope of an attached message, for which an old
// server cannot be asked. A list of addresses that is malformed comes out empty.
func envelopeOf(h Header) *Envelope {
	e := &Envelope{
		date: nilIfEmpty(h.Get("Date")), subject: nilIfEmpty(h.Get("Subject")),
		inReplyTo: nilIfEmpty(h.Get("In-Reply-To")), messageID: nilIfEmpty(h.Get("Message-ID")),
	}
	for i, field := range []string{"From", "Sender", "Reply-To", "To", "Cc", "Bcc"} {
		list, _ := mail.ParseAddressList(h.Get(field))
		for _, a := range list {
			at := strings.LastIndexByte(a.Address, '@')
			e.addresses[i] = append(e.addresses[i], address{
				name:    nilIfEmpty(mime.QEncoding.Encode("utf-8", a.Name)),
				mailbox: nstring{a.Address[:max(at, 0)], true},
				host:    nstring{a.Address[at+1:], true},
			})
		}
		if len(list) == 0 && (field == "Sender" || field == "Reply-To") {
			e.addresses[i] = e.addresses[0]
		}
	}
	return e
}
