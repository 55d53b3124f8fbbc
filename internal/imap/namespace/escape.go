package namespace

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

// escape writes a segment for a hierarchy whose delimiter it may hold.
//
// Under the delimiter "." a dot becomes "^", as in Cyrus. The one character
// that is then left without an encoding ("^", or any other delimiter itself)
// becomes =XX. Text that already reads =XX, =3DXX, =3D3DXX and so on gains one
// more 3D. That makes escape a bijection which leaves all other text alone.
func escape(segment string, delimiter byte) string {
	if c := displaced(delimiter); strings.IndexByte(segment, c) >= 0 || strings.IndexByte(segment, '=') >= 0 {
		code := fmt.Sprintf("%02X", c)
		var b strings.Builder
		for i := range len(segment) {
			switch {
			case segment[i] == c:
				b.WriteString("=" + code)
			case segment[i] == '=' && startsEscape(segment[i+1:], code):
				b.WriteString("=3D")
			default:
				b.WriteByte(segment[i])
			}
		}
		segment = b.String()
	}
	if delimiter == '.' {
		return strings.ReplaceAll(segment, ".", "^")
	}
	return segment
}

// unescape reverses escape.
func unescape(segment string, delimiter byte) string {
	if delimiter == '.' {
		segment = strings.ReplaceAll(segment, "^", ".")
	}
	if strings.IndexByte(segment, '=') < 0 {
		return segment
	}
	c := displaced(delimiter)
	code := fmt.Sprintf("%02X", c)
	var b strings.Builder
	for i := 0; i < len(segment); i++ {
		if segment[i] != '=' || !startsEscape(segment[i+1:], code) {
			b.WriteByte(segment[i])
			continue
		}
		if strings.HasPrefix(segment[i+1:], code) {
			b.WriteByte(c)
		} else {
			b.WriteByte('=')
		}
		i += 2
	}
	return b.String()
}

// displaced returns the character that has no plain encoding under a delimiter.
func displaced(delimiter byte) byte {
	if delimiter == '.' {
		return '^'
	}
	return delimiter
}

func startsEscape(text, code string) bool {
	for strings.HasPrefix(text, "3D") {
		text = text[2:]
	}
	return strings.HasPrefix(text, code)
}

// reserved returns the characters, beside the delimiter, that would give a name
// in a space a domain. qualified says that the name ends in one already.
func (v *View) reserved(s *space, qualified bool) string {
	if qualified || v.domain != "" {
		return ""
	}
	characters := ""
	if v.suffix {
		characters = "@"
	}
	if v.backend && v.cyrus && s.Class == SharedMail {
		characters += "!" // Cyrus's shared names are its internal ones, like example.org!user.alice.
	}
	return characters
}

// escape writes a segment as a level of the space.
func (s *space) escape(segment, reserved string) string {
	for i := range len(reserved) {
		segment = escape(segment, reserved[i])
	}
	return escape(segment, s.delimiter())
}

func (s *space) unescape(level, reserved string) string {
	level = unescape(level, s.delimiter())
	for i := len(reserved) - 1; i >= 0; i-- {
		level = unescape(level, reserved[i])
	}
	return level
}

// controlEscape matches the escape of a control character, or of text that reads like one.
var controlEscape = regexp.MustCompile(`=(3D)*u00([0189][0-9A-F]|7F)`)

// escapeControls writes each control character as =uXXXX, so that a name is safe on a terminal. Like escape, it is a bijection.
func escapeControls(segment string) string {
	if strings.Contains(segment, "u00") {
		segment = controlEscape.ReplaceAllStringFunc(segment, func(match string) string { return "=3D" + match[1:] })
	}
	if !strings.ContainsFunc(segment, unicode.IsControl) {
		return segment
	}
	var b strings.Builder
	for _, r := range segment {
		if unicode.IsControl(r) {
			fmt.Fprintf(&b, "=u%04X", r)
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

func unescapeControls(segment string) string {
	if !strings.Contains(segment, "u00") {
		return segment
	}
	return controlEscape.ReplaceAllStringFunc(segment, func(match string) string {
		if rest, isText := strings.CutPrefix(match, "=3D"); isText {
			return "=" + rest
		}
		code, _ := strconv.ParseUint(match[len("=u"):], 16, 8) // The pattern has only two significant digits.
		return string(rune(code))
	})
}
