package imap2

import (
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/imap2/rfc822"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A plan says what answering a FETCH takes.
type plan struct {
	attributes []attribute
	items      []string // what to ask the old server for, beside text
	structure  bool     // the message's parts must be found
	text       bool     // the message will be marked \Seen, wanted or not
	marks      bool     // the client wants it marked
}

func planFetch(attributes []attribute, byUID, writable bool) *plan {
	p := &plan{attributes: attributes}
	for _, a := range attributes {
		switch s := a.section; {
		case s != nil && s.inHeader():
			p.items = append(p.items, "RFC822.HEADER")
		case s != nil:
			p.text, p.structure = true, p.structure || s.numbers != nil
		case strings.HasPrefix(a.label, "BODY"):
			p.text, p.structure = true, true
		case a.label != "UID":
			p.items = append(p.items, a.label)
		}
		p.marks = p.marks || writable && a.section != nil && !a.section.peek
	}
	if p.text || p.marks {
		p.items = append(p.items, "FLAGS")
	}
	slices.Sort(p.items)
	p.items = slices.Compact(p.items)
	if p.marks {
		p.include("FLAGS")
	}
	if byUID {
		p.include("UID")
	}
	return p
}

func (p *plan) include(label string) {
	if a := (attribute{label: label}); !slices.Contains(p.attributes, a) {
		p.attributes = slices.Insert(p.attributes, 0, a)
	}
}

func (b *back) fetch(args *wire.Parser, byUID bool) error {
	uids, attributes := b.messages(args, byUID), readAttributes(args.Space())
	if err := end(args); err != nil {
		return err
	}
	p := planFetch(attributes, byUID, b.writable())
	size := batchSize
	if p.text {
		size = 1 // The flags that are put back must be fresh.
	}
	answered := 0
	err := b.server.describe(uids, p.items, size, func(m *message) error {
		answered++
		return b.fetchMessage(p, m)
	})
	if err == nil && !byUID && answered < len(uids) {
		return errExpunged
	}
	return plainRefusal(err)
}

// fetchMessage answers for one message, and leaves \Seen as the client expects
// it, even if the client has gone meanwhile.
func (b *back) fetchMessage(p *plan, m *message) error {
	wasSeen := slices.Contains(m.flags, flagSeen)
	if p.marks && !wasSeen {
		m.flags = append(m.flags, flagSeen)
	}
	var refusal error
	if p.structure {
		refusal = b.loadStructure(m.uid)
	}
	if refusal == nil {
		refusal = b.putMessage(p, m)
	}
	if isFatal(refusal) {
		return refusal
	}
	if !wasSeen && (p.text || p.marks) {
		if err := b.server.markSeen([]uint32{m.uid}, p.marks); err != nil {
			return err
		}
	}
	if err := b.modern.Err(); err != nil {
		return err
	}
	return refusal
}

func (b *back) loadStructure(uid uint32) error {
	if b.structureUID == uid {
		return nil
	}
	var scanErr error
	b.structureUID = 0
	err := b.server.text(uid, "RFC822", func(r io.Reader, _ int64) { b.structure, scanErr = rfc822.Scan(r) })
	switch {
	case err != nil:
		return err
	case errors.Is(scanErr, rfc822.ErrHeadersTooLong):
		return errIncomplete
	}
	b.structureUID = uid
	return scanErr
}

func (b *back) putMessage(p *plan, m *message) (refusal error) {
	out := b.modern
	b.midResponse = true
	before := fmt.Sprintf("* %d FETCH (", numberIn(b.server.box.shown, m.uid))
	for _, a := range p.attributes {
		out.PutString(before + a.label + " ")
		before = " "
		if a.section == nil {
			out.Put(b.value(a.label, m))
		} else if err := b.putSection(a.section, m); isFatal(err) {
			return err
		} else if err != nil {
			refusal = err
		}
	}
	out.PutString(")\r\n")
	b.midResponse = false
	return refusal
}

func (b *back) value(label string, m *message) []byte {
	switch label {
	case "UID":
		return fmt.Append(nil, m.uid)
	case "FLAGS":
		return []byte(flagList(m.flags))
	case "INTERNALDATE":
		return wire.AppendString(nil, m.date.Format(modernDateTime))
	case "RFC822.SIZE":
		return fmt.Append(nil, m.size)
	case "ENVELOPE":
		return m.envelope.AppendIMAP4(nil)
	default:
		return b.structure.AppendStructure(nil, label == "BODYSTRUCTURE")
	}
}

func (b *back) putSection(s *section, m *message) error {
	switch {
	case s.inHeader():
		b.putHeader(s, m.header)
		return nil
	case s.numbers == nil && s.specifier == "TEXT":
		return b.putRange(s, m.uid, "RFC822.TEXT", 0, math.MaxInt64)
	case s.numbers == nil:
		return b.putRange(s, m.uid, "RFC822", 0, math.MaxInt64)
	}
	p := b.structure.Find(s.numbers)
	if p != nil && s.specifier != "" && s.specifier != "MIME" {
		p = p.Message
	}
	switch {
	case p == nil:
		b.modern.PutString(`""`)
	case s.specifier == "" || s.specifier == "TEXT":
		return b.putRange(s, m.uid, "RFC822", p.Body, p.End)
	default:
		b.putHeader(s, p.Header)
	}
	return nil
}

func (b *back) putHeader(s *section, h rfc822.Header) {
	text := string(h)
	if s.fields != nil {
		text = h.Subset(s.fields, s.specifier == "HEADER.FIELDS.NOT")
	}
	offset, length := s.clip(int64(len(text)))
	putf(b.modern, "{%d}", length)
	b.modern.PutString(text[offset : offset+length])
}

// putRange streams the section that lies between from and to in one of a
// message's texts, or sends NIL if the server does not send that.
func (b *back) putRange(s *section, uid uint32, text string, from, to int64) error {
	sent := false
	err := b.server.text(uid, text, func(r io.Reader, size int64) {
		sent = true
		from, to = min(from, size), min(to, size)
		offset, length := s.clip(to - from)
		// A failure of either connection shows again at its next use.
		_, _ = io.CopyN(io.Discard, r, from+offset)
		_ = putLiteral(b.modern, r, length)
	})
	if !sent {
		b.modern.PutString("NIL")
	}
	return err
}
