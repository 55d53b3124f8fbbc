package urlfetch

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"mime"
	"regexp"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// fetchBatch is how many subjects one command asks for.
const fetchBatch = 500

// open examines u's mailbox, and sets or checks u.UIDValidity.
func (c *conn) open(u *imapurl.URL) error {
	selection, err := c.Select(u.MailboxUTF7(), true)
	switch {
	case err != nil:
		return fmt.Errorf("opening %s: %w", u.Mailbox, err)
	case u.UIDValidity != 0 && u.UIDValidity != selection.UIDValidity:
		return fmt.Errorf("the URL is stale: it has UIDVALIDITY %d, and the mailbox %d", u.UIDValidity, selection.UIDValidity)
	}
	u.UIDValidity = selection.UIDValidity
	return nil
}

func searchCommand(u *imapurl.URL) string { return "UID SEARCH " + cmp.Or(u.Search, "ALL") }

// search writes the URL and the subject of each message that matches.
func (c *conn) search(w io.Writer, u *imapurl.URL) error {
	var uids wire.UIDSet
	answered := false
	err := c.Must([]byte(searchCommand(u)), backend.Claim{Word: "SEARCH", Read: func(p *wire.Parser) error {
		for answered = true; p.Peek() >= '0' && p.Err() == nil; p.Accept(' ') {
			uids.Add(p.Number32())
		}
		return nil
	}})
	if err == nil && !answered {
		err = errors.New("the server sent no SEARCH response")
	}
	row := *u
	for batch := range uids.Batches(fetchBatch) {
		if err != nil {
			break
		}
		var writeErr error
		err = c.Must([]byte("UID FETCH "+batch.String()+" (UID ENVELOPE)"), backend.Claim{Word: "FETCH", Read: func(p *wire.Parser) error {
			if uid, subject, ok := readSubject(p); ok && writeErr == nil {
				row.UID = uid
				_, writeErr = fmt.Fprintf(w, "%s\t%s\n", &row, printable(subject))
			}
			return nil
		}})
		err = cmp.Or(err, writeErr)
	}
	return err
}

// readSubject reports false for a FETCH response that was not asked for.
func readSubject(p *wire.Parser) (uid uint32, subject string, ok bool) {
	p.List(func() {
		name := p.Keyword()
		value := wire.NewParser(p.Space().Value())
		switch name {
		case "UID":
			uid = value.Number32()
		case "ENVELOPE":
			value.Expect('(')
			value.Value()
			subject, _ = value.Space().NString()
			ok = true
		}
	})
	if decoded, err := new(mime.WordDecoder).DecodeHeader(subject); err == nil {
		subject = decoded
	}
	return uid, subject, ok
}

func fetchCommand(u *imapurl.URL) string {
	command := fmt.Sprintf("UID FETCH %d BODY.PEEK[%s]", u.UID, u.Section)
	if u.Partial == nil {
		return command
	}
	// IMAP has no range without a length.
	return fmt.Sprintf("%s<%d.%d>", command, u.Partial.Offset, cmp.Or(u.Partial.Length, math.MaxInt32))
}

var (
	beforeSection = regexp.MustCompile(`(?i)[( ]BODY\[[^\]]*\](<\d+>)? `)
	beforeURLData = regexp.MustCompile(`(?i)^\* URLFETCH \S+ `)
)

func (c *conn) message(w io.Writer, u *imapurl.URL) error {
	found, err := c.download(w, []byte(fetchCommand(u)), beforeSection)
	if err == nil && !found {
		return fmt.Errorf("%s has no message with UID %d, or it has no such part", u.Mailbox, u.UID)
	}
	return err
}

func (c *conn) urlFetch(w io.Writer, text string) error {
	if !c.can("URLAUTH") {
		return errors.New("the URL has a URLAUTH token, and the server does not offer URLAUTH")
	}
	found, err := c.download(w, wire.AppendString([]byte("URLFETCH "), text), beforeURLData)
	if err == nil && !found {
		return errors.New("the server refused the URL: its token is wrong, expired or for another user, or the message is gone")
	}
	return err
}
