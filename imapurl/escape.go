package imapurl

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/emersion/go-imap/utf7"
)

// What may stand unescaped, beside letters and digits (RFC 5092 section 11).
const (
	achars    = "-._~!$'()*+,&="
	bchars    = achars + ":@/"
	hostChars = achars + ";" // RFC 3986 reg-name
)

func plain(c byte, punctuation string) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' ||
		strings.IndexByte(punctuation, c) >= 0
}

func escape(s, punctuation string) string {
	var b strings.Builder
	for i := range len(s) {
		if plain(s[i], punctuation) {
			b.WriteByte(s[i])
		} else {
			fmt.Fprintf(&b, "%%%02X", s[i])
		}
	}
	return b.String()
}

// unescape decodes the whole of a piece of the text. what names it in errors.
func unescape(p piece, punctuation, what string) (string, error) {
	var b strings.Builder
	for i := 0; i < len(p.text); i++ {
		c := p.text[i]
		switch {
		case c == '%':
			digits := p.text[i+1 : min(i+3, len(p.text))]
			n, err := strconv.ParseUint(digits, 16, 8)
			if err != nil || len(digits) != 2 {
				return "", p.from(i).errorf("%% in the %s is not followed by two hex digits; write a percent sign as %%25", what)
			}
			c = byte(n)
			i += 2
		case !plain(c, punctuation):
			_, size := utf8.DecodeRuneInString(p.text[i:])
			char := p.text[i : i+size]
			return "", p.from(i).errorf("%q in the %s must be written %s", char, what, escape(char, ""))
		}
		b.WriteByte(c)
	}
	return b.String(), nil
}

// unescapeText is unescape for names, which are UTF-8 (RFC 5092 section 8).
func unescapeText(p piece, punctuation, what string) (string, error) {
	s, err := unescape(p, punctuation, what)
	switch {
	case err != nil:
		return "", err
	case !utf8.ValidString(s):
		return "", p.errorf("the %s is not UTF-8", what)
	case strings.ContainsAny(s, "\x00\r\n"):
		return "", p.errorf("the %s holds NUL, CR or LF", what)
	}
	return s, nil
}

// EscapeMailbox returns a UTF-8 mailbox name as a URL writes it. Slashes stay,
// except where resolving the URL would lose them; so do dots (RFC 5092
// sections 7 and 7.1).
func EscapeMailbox(name string) string {
	segments := strings.Split(escape(name, bchars), "/")
	for i, s := range segments {
		if isDotSegment(s) {
			segments[i] = strings.Repeat("%2E", len(s))
		}
	}
	text := strings.Join(segments, "/")
	if rest, ok := strings.CutPrefix(text, "/"); ok {
		text = "%2F" + rest
	}
	if rest, ok := strings.CutSuffix(text, "/"); ok {
		text = rest + "%2F"
	}
	return text
}

// UnescapeMailbox returns the UTF-8 name that a URL's mailbox text stands for.
func UnescapeMailbox(text string) (string, error) {
	return unescapeText(piece{text: text}, bchars, "mailbox")
}

// MailboxUTF7 returns u.Mailbox in modified UTF-7, as an IMAP4rev1 command
// takes it (RFC 3501 section 5.1.3).
func (u *URL) MailboxUTF7() string {
	name, _ := utf7.Encoding.NewEncoder().String(u.Mailbox) // Bad UTF-8 becomes U+FFFD; it cannot fail.
	return name
}

// SetMailboxUTF7 sets u.Mailbox from a name in modified UTF-7.
func (u *URL) SetMailboxUTF7(name string) error {
	decoded, err := utf7.Encoding.NewDecoder().String(name)
	if err != nil {
		return fmt.Errorf("imapurl: mailbox %q: %w", name, err)
	}
	u.Mailbox = decoded
	return nil
}
