package textfile

import (
	"errors"
	"strings"
	"testing"
)

func TestDecodeNormalizesEncodingAndLineEndings(t *testing.T) {
	for _, input := range []string{
		"aé\n", "aé\r\n", "aé\r", "aé\r\r\n", "\xef\xbb\xbfaé\n", "aé\r\n\x1a",
		"\xff\xfea\x00\xe9\x00\n\x00", "\xfe\xff\x00a\x00\xe9\x00\n",
	} {
		if got, err := Decode([]byte(input)); err != nil || got != "aé\n" {
			t.Errorf("%q: %q, %v", input, got, err)
		}
	}
}

func TestDecodeKeepsInputShorterThanAByteOrderMark(t *testing.T) {
	for _, input := range []string{"", "a", "ab"} {
		if got, err := Decode([]byte(input)); err != nil || got != input {
			t.Errorf("%q: %q, %v", input, got, err)
		}
	}
}

func TestDecodeRejectsOtherEncodingsWithTheLine(t *testing.T) {
	for name, test := range map[string]struct{ input, expected string }{
		"Windows-1252":           {"one\ncaf\xe9\n", "line 2:"},
		"Windows-1252 after BOM": {"\xef\xbb\xbfone\ncaf\xe9\n", "line 2:"},
		"UTF-16 without BOM":     {"a\x00\n\x00", "line 1:"},
		"UTF-32":                 {"\xff\xfe\x00\x00a\x00\x00\x00", "line 1:"},
	} {
		if _, err := Decode([]byte(test.input)); !errors.Is(err, ErrNotUnicode) || !strings.HasPrefix(err.Error(), test.expected) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
