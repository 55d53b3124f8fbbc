package namespace

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/emersion/go-imap/utf7"
)

// rawMark starts a level that its server holds in something other than modified
// UTF-7. The level's own bytes follow, with &, = and those beyond ASCII as =XX.
// A proper level that already reads so gains one more mark.
const rawMark = "\uFFFD"

// DecodeText turns a name or pattern from the wire into text. From a client, only
// the one correct modified UTF-7 of a text is accepted.
func (v *View) DecodeText(name string) (string, error) {
	switch {
	case v.viewer.UTF8 && !utf8.ValidString(name):
		return "", errors.New("the name is not UTF-8")
	case v.viewer.UTF8 || needsNoEncoding(name):
		return name, nil
	case v.backend:
		return v.byLevel(name, decodeLevel), nil
	case utf8.ValidString(name) && utf8.RuneCountInString(name) < len(name):
		// Some clients send UTF-8 as soon as IMAP4rev2 is offered, and still escape &.
		return strings.ReplaceAll(name, "&-", "&"), nil
	}
	text, ok := DecodeUTF7(name)
	if !ok {
		return "", errors.New("the name is not modified UTF-7")
	}
	return text, nil
}

// DecodePattern is Decode for a LIST pattern, where servers take a bare & for itself.
func (v *View) DecodePattern(pattern string) (string, error) {
	text, err := v.DecodeText(pattern)
	if err != nil && needsNoEncoding(strings.ReplaceAll(pattern, "&", "")) {
		return strings.ReplaceAll(pattern, "&-", "&"), nil
	}
	return text, err
}

// EncodeText turns text into its form on the wire.
func (v *View) EncodeText(text string) string {
	switch {
	case v.viewer.UTF8 || needsNoEncoding(text):
		return text
	case v.backend:
		return v.byLevel(text, encodeLevel)
	}
	return encodeUTF7(text)
}

// IsMisencoded reports whether a name for a backend is not modified UTF-7. A
// lenient server may take such a name for another, so it is safe to send only
// once that server has listed it.
func IsMisencoded(encoded string) bool {
	_, ok := DecodeUTF7(encoded)
	return !ok
}

func needsNoEncoding(text string) bool {
	for i := range len(text) {
		if c := text[i]; c < ' ' || c > '~' || c == '&' {
			return false
		}
	}
	return true
}

func encodeUTF7(text string) string {
	name, _ := utf7.Encoding.NewEncoder().String(text) // It fails on no input.
	return name
}

// DecodeUTF7 reads modified UTF-7, in its one correct form.
func DecodeUTF7(name string) (string, bool) {
	if needsNoEncoding(name) {
		return name, true
	}
	text, err := utf7.Encoding.NewDecoder().String(name)
	return text, err == nil && encodeUTF7(text) == name
}

// byLevel converts each level alone, so that a parent reads the same whatever lies below it.
func (v *View) byLevel(name string, convert func(string) string) string {
	delimiter := string(v.inboxDelimiter())
	for i := range v.spaces {
		if s := &v.spaces[i]; s.Prefix != "" && (strings.HasPrefix(name, s.Prefix) || strings.HasPrefix(name, encodeUTF7(s.Prefix))) {
			delimiter = s.Delimiter
		}
	}
	if delimiter == "," {
		return convert(name) // It is a digit of the encoding too.
	}
	levels := strings.Split(name, delimiter)
	for i, level := range levels {
		levels[i] = convert(level)
	}
	return strings.Join(levels, delimiter)
}

func decodeLevel(level string) string {
	text, ok := DecodeUTF7(level)
	if !ok {
		return rawMark + quoteRaw(level)
	}
	if _, marked := unquoteRaw(text); marked {
		return rawMark + text
	}
	return text
}

func encodeLevel(text string) string {
	raw, marked := unquoteRaw(text)
	switch {
	case !marked:
		return encodeUTF7(text)
	case strings.HasPrefix(text, rawMark+rawMark):
		return encodeUTF7(text[len(rawMark):])
	}
	return raw
}

func quoteRaw(level string) string {
	var b strings.Builder
	for i := range len(level) {
		if c := level[i]; c == '&' || c == '=' || c >= utf8.RuneSelf {
			fmt.Fprintf(&b, "=%02X", c)
		} else {
			b.WriteByte(c)
		}
	}
	return b.String()
}

// unquoteRaw reports whether text is marks and then what quoteRaw makes of a misencoded level.
func unquoteRaw(text string) (raw string, marked bool) {
	quoted := strings.TrimLeft(text, rawMark)
	if quoted == text {
		return "", false
	}
	pieces := strings.Split(quoted, "=")
	for i, piece := range pieces[1:] {
		c, err := strconv.ParseUint(piece[:min(2, len(piece))], 16, 8)
		if err != nil || len(piece) < 2 {
			return "", false
		}
		pieces[i+1] = string([]byte{byte(c)}) + piece[2:]
	}
	raw = strings.Join(pieces, "")
	return raw, quoteRaw(raw) == quoted && IsMisencoded(raw)
}
