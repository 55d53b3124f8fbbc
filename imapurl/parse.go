package imapurl

import (
	"regexp"
	"strings"
	"time"
)

// Parse reads an absolute IMAP URL. Its errors are of type [*Error].
// [URL.Resolve] reads relative ones.
func Parse(text string) (*URL, error) {
	if p := (piece{text: text}); !p.has("imap://") {
		return nil, p.errorf("it does not start with imap://")
	}
	return new(URL).Resolve(text)
}

// parsePath reads a path that is free of dot-segments.
func (u *URL) parsePath(p piece) (err error) {
	p.skip("/")
	mailbox := takeName(&p)
	if u.Mailbox, err = unescapeText(mailbox, bchars, "mailbox"); err != nil {
		return err
	}
	if p.skip(";TYPE=") {
		for _, command := range []string{"LIST", "LSUB"} {
			if len(p.text) == len(command) && p.has(command) {
				u.List = command
				return nil
			}
		}
		return p.errorf(";TYPE= takes LIST or LSUB, and ends the URL")
	}
	if u.Mailbox == "" && p.text != "" && p.text != "/" {
		return p.errorf("no mailbox")
	}
	if p.skip(";UIDVALIDITY=") {
		if u.UIDValidity, err = p.take("/;").number("UIDVALIDITY", 1); err != nil {
			return err
		}
	}
	if p.skip("/;UID=") {
		if err := u.parseMessage(&p); err != nil {
			return err
		}
	}
	if p.text != "" && (p.text != "/" || u.Access != "") {
		return p.errorf("unknown or misplaced parameter; the order is " +
			"mailbox;UIDVALIDITY=/;UID=/;SECTION=/;PARTIAL=;EXPIRE=;URLAUTH=")
	}
	return nil
}

// takeName removes and returns a mailbox or a section. A slash that ends the
// path is not part of it: /foo/ is /foo (RFC 5092 section 9.1).
func takeName(p *piece) piece {
	if strings.HasSuffix(p.text, "/") && !strings.Contains(p.text, ";") {
		return p.takeBytes(len(p.text) - 1)
	}
	return p.takeValue()
}

// parseMessage reads what follows ";UID=".
func (u *URL) parseMessage(p *piece) (err error) {
	if u.UID, err = p.take("/;").number("UID", 1); err != nil {
		return err
	}
	if p.skip("/;SECTION=") {
		text := takeName(p)
		if u.Section, err = unescape(text, bchars, "section"); err != nil {
			return err
		}
		if !sectionSpec.MatchString(u.Section) {
			return text.errorf("not a section such as 1.2, 2.MIME, TEXT or HEADER.FIELDS%%20(To%%20From)")
		}
	}
	if p.skip("/;PARTIAL=") {
		u.Partial = new(Range)
		if u.Partial.Offset, err = p.take("./;").number("range's offset", 0); err != nil {
			return err
		}
		if p.skip(".") {
			if u.Partial.Length, err = p.take("/;").number("range's length", 1); err != nil {
				return err
			}
		}
	}
	if p.skip(";EXPIRE=") {
		if u.Expire, err = parseDateTime(p.take(";")); err != nil {
			return err
		}
		if !p.has(";URLAUTH=") {
			return p.errorf(";EXPIRE= must be followed by ;URLAUTH=")
		}
	}
	if p.skip(";URLAUTH=") {
		return u.parseURLAuth(p)
	}
	return nil
}

var (
	// RFC 5593 opens the list of access identifiers to any application.
	accessIdentifier = regexp.MustCompile(`^[A-Za-z0-9.-]+(\+.+)?$`)
	urlauthMechanism = regexp.MustCompile(`^[A-Za-z0-9.-]+$`)
	urlauthToken     = regexp.MustCompile(`^[0-9A-Fa-f]{32,}$`)
	dateTime         = regexp.MustCompile(`^\d{4}-\d\d-\d\d[Tt]\d\d:\d\d:\d\d(\.\d+)?([Zz]|[+-]([01]\d|2[0-3]):[0-5]\d)$`)
)

func (u *URL) parseURLAuth(p *piece) (err error) {
	access := p.take(":")
	if u.Access, err = unescapeText(access, achars, "access identifier"); err != nil {
		return err
	}
	if !accessIdentifier.MatchString(access.text) {
		return access.errorf("expected an access identifier such as anonymous, authuser, user+NAME or submit+NAME")
	}
	if !p.skip(":") {
		return nil
	}
	mechanism := p.take(":")
	if !urlauthMechanism.MatchString(mechanism.text) {
		return mechanism.errorf("expected a URLAUTH mechanism such as INTERNAL")
	}
	if !p.skip(":") || !urlauthToken.MatchString(p.text) {
		return p.errorf("expected a token of at least 32 hex digits, which ends the URL")
	}
	u.Mechanism, u.Token = mechanism.text, p.takeBytes(len(p.text)).text
	return nil
}

func parseDateTime(p piece) (time.Time, error) {
	if dateTime.MatchString(p.text) {
		text := strings.ToUpper(p.text)
		// RFC 3339 has leap seconds and Go has none. Expiring a second early is the safe side.
		if seconds := len("2006-01-02T15:04:"); strings.HasPrefix(text[seconds:], "60") {
			text = text[:seconds] + "59" + text[seconds+2:]
		}
		// The zero time would read as "never expires".
		if t, err := time.Parse(time.RFC3339, text); err == nil && !t.IsZero() {
			return t, nil
		}
	}
	return time.Time{}, p.errorf(";EXPIRE= takes a time such as 2030-01-31T12:00:00Z")
}
