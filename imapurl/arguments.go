package imapurl

import (
	"regexp"
	"strconv"
	"strings"
)

// sectionSpec is RFC 3501's section-spec, without literals.
var sectionSpec = func() *regexp.Regexp {
	const (
		part  = `[1-9]\d*(\.[1-9]\d*)*`
		field = `([!#$&'+-\[^-z|}~]+|"([ !#-\[\]-~]|\\["\\])*")`
		text  = `(TEXT|HEADER|HEADER\.FIELDS(\.NOT)? \(` + field + `( ` + field + `)*\))`
	)
	return regexp.MustCompile(`^(?i:` + text + `|` + part + `(\.(MIME|` + text + `))?)$`)
}()

var (
	quotedString = regexp.MustCompile(`^"([^"\\\r\n]|\\["\\])*"`)
	literalStart = regexp.MustCompile(`^\{(\d{1,9})\+\}\r\n`)
)

// parseSearch reads a search program far enough to know that it is all one
// command, which a client can send without waiting (RFC 5092 section 5).
func (u *URL) parseSearch(p piece) (err error) {
	if u.Kind() != KindMailbox {
		return p.errorf("only a mailbox can be searched")
	}
	if u.Search, err = unescape(p, bchars, "search"); err != nil {
		return err
	}
	if u.Search == "" {
		return p.errorf("no search after the question mark")
	}
	if i := strings.IndexByte(u.Search, 0); i >= 0 {
		return p.fromDecoded(i).errorf("the search holds NUL")
	}
	for i := 0; i < len(u.Search); {
		n, fault := searchToken(u.Search[i:])
		if fault != "" {
			return p.fromDecoded(i).errorf("the search holds %s", fault)
		}
		i += n
	}
	return nil
}

// searchToken returns the length of the string or other byte that starts s.
func searchToken(s string) (n int, fault string) {
	switch s[0] {
	case '"':
		if n = len(quotedString.FindString(s)); n == 0 {
			return 0, "a malformed quoted string"
		}
		return n, ""
	case '{':
		m := literalStart.FindStringSubmatch(s)
		if m == nil {
			return 0, "a literal that does not start {n+} CR LF"
		}
		size, _ := strconv.Atoi(m[1]) // Nine digits at most.
		if size > len(s)-len(m[0]) {
			return 0, "a literal that is shorter than it says"
		}
		return len(m[0]) + size, ""
	case '\r', '\n':
		return 0, "a line break outside a literal"
	default:
		return 1, ""
	}
}

// fromDecoded returns p from where the nth of its decoded bytes is written.
func (p piece) fromDecoded(n int) piece {
	for range n {
		if p.skip("%") {
			p.takeBytes(2)
		} else {
			p.takeBytes(1)
		}
	}
	return p
}
