// Package textfile reads text as editors and spreadsheets save it.
package textfile

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// ErrNotUnicode is the cause of the error for text in an encoding that [Decode] does not read.
var ErrNotUnicode = errors.New("the text is not UTF-8, or UTF-16 with a byte-order mark; save it as UTF-8")

// lineEndings has CR CR LF, which Python's csv module writes on Windows.
var lineEndings = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// Decode returns UTF-8, or UTF-16 with a byte-order mark, as UTF-8 without
// byte-order marks or a DOS end-of-file mark, and with every line ending in LF.
func Decode(data []byte) (string, error) {
	data, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrNotUnicode, err)
	}
	text := lineEndings.Replace(strings.TrimSuffix(strings.TrimLeft(string(data), "\uFEFF"), "\x1a"))
	lineNumber := 0
	for line := range strings.Lines(text) {
		if lineNumber++; !utf8.ValidString(line) || strings.Contains(line, "\x00") {
			return "", fmt.Errorf("line %d: %w", lineNumber, ErrNotUnicode)
		}
	}
	return text, nil
}
