package smtp

import (
	"strings"
	"unicode"
)

// A Path is the argument of MAIL or RCPT (RFC 5321 4.1.2).
type Path struct {
	// Text is what stands between the angle brackets.
	Text string
	// Parameters are as the client wrote them, such as BODY=8BITMIME.
	Parameters []string
}

// ParsePath reads "FROM:<a@b> SIZE=1", given the keyword "FROM:".
func ParsePath(argument, keyword string) (p Path, ok bool) {
	if len(argument) < len(keyword) || !strings.EqualFold(argument[:len(keyword)], keyword) ||
		strings.ContainsFunc(argument, func(r rune) bool { return r <= unicode.MaxASCII && unicode.IsControl(r) }) {
		return p, false
	}
	rest, ok := strings.CutPrefix(strings.TrimLeft(argument[len(keyword):], " "), "<")
	for i, quoted := 0, false; ok && i < len(rest); i++ {
		switch c := rest[i]; {
		case c == '"':
			quoted = !quoted
		case quoted && c == '\\':
			i++
		case !quoted && c == '>':
			parameters := strings.FieldsFunc(rest[i+1:], func(r rune) bool { return r == ' ' })
			return Path{rest[:i], parameters}, i+1 == len(rest) || rest[i+1] == ' '
		}
	}
	return p, false
}

// Address returns the mailbox without its quoting, and without a source route,
// which a server should ignore (RFC 5321 4.1.1.3).
func (p Path) Address() string {
	text := p.Text
	if strings.HasPrefix(text, "@") {
		_, text, _ = strings.Cut(text, ":")
	}
	var plain strings.Builder
	for i, quoted := 0, false; i < len(text); i++ {
		if text[i] == '"' {
			quoted = !quoted
			continue
		}
		if quoted && text[i] == '\\' && i+1 < len(text) {
			i++
		}
		plain.WriteByte(text[i])
	}
	return plain.String()
}

// EncodeMailbox returns a mailbox as it stands in a path. The domain may be empty.
func EncodeMailbox(local, domain string) string {
	if strings.ContainsAny(local, ` ()<>[]:;@\,"`) || strings.Contains("."+local+".", "..") {
		local = `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(local) + `"`
	}
	if domain == "" {
		return local
	}
	return local + "@" + domain
}

// IsDomain reports whether text can follow the @ of a path without changing how the path is read.
func IsDomain(text string) bool { return !strings.ContainsAny(text, ` ()<>@\,;"`) }
