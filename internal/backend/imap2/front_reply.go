package imap2

import (
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// putStatus sends a status response in plain ASCII words, without the response
// codes that RFC 1176 lacks.
func (f *front) putStatus(tag string, s wire.Status) {
	switch {
	case s.Code == "REFERRAL":
		s.Text = "That is on another server: " + s.Args
	case s.OK() && (s.Code == "READ-ONLY" || s.Code == "READ-WRITE"):
		s.Text = "[" + s.Code + "] " + s.Text
	case strings.HasPrefix(s.Text, "["):
		s.Text = s.Kind + " " + s.Text // So that it is not taken for a code.
	}
	text := strings.Map(func(r rune) rune {
		if r > '~' {
			return '?'
		}
		return r
	}, s.Text)
	putStatus(f.old, tag, wire.Status{Kind: s.Kind, Text: text})
}

// relayData passes on an untagged response, if IMAP2 has it.
func (f *front) relayData(head wire.Head) error {
	if head.IsText() {
		status, err := readStatus(f.modern)
		if err == nil && (!status.OK() || status.Code == "ALERT") {
			f.putStatus("*", status)
		}
		return err
	}
	name, n := strings.ToUpper(string(head.Word)), number(head)
	if name == "FETCH" {
		return f.relayFetch(n)
	}
	p, err := readData(f.modern)
	if err != nil {
		return err
	}
	switch name {
	case "FLAGS":
		flags, _ := readFlags(p.Space())
		if len(flags) == 0 {
			flags = systemFlags()
		}
		putf(f.old, "* FLAGS %s", flagList(flags))
		return p.Err()
	case "MAILBOX", "BBOARD":
		putf(f.old, "* %s %s", name, oldAString(p.Space().AString()))
		return p.Err()
	case "EXISTS":
		f.exists = n
	case "RECENT":
		f.recent = n
	case "EXPUNGE":
		f.exists = max(f.exists, 1) - 1
		f.recent = min(f.recent, f.exists)
	default:
		return nil
	}
	putf(f.old, "* %d %s", n, name)
	return nil
}

func (f *front) relayFetch(n uint32) error {
	before := fmt.Sprintf("* %d FETCH (", n)
	err := readFetch(f.modern, func(it item) error {
		f.old.PutString(before + it.name + " ")
		before = " "
		switch it.name {
		case "FLAGS":
			f.old.PutString(flagList(it.flags))
		case "INTERNALDATE":
			f.old.PutString(`"` + it.date.UTC().Format(oldDateTime) + `"`)
		case "ENVELOPE":
			f.old.Put(it.envelope.AppendIMAP2(nil, appendOldString))
		case "RFC822.SIZE":
			f.old.PutString(fmt.Sprint(it.size))
		default:
			return putLiteral(f.old, it.text, it.size)
		}
		return f.old.Err()
	})
	if err == nil && before == " " {
		f.old.PutString(")\r\n")
	}
	return err
}
