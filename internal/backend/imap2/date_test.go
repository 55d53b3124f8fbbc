package imap2

import (
	"testing"
	"time"
)

func TestParseDate(t *testing.T) {
	for text, expected := range map[string]string{
		"1-OCT-87":                   "1987-10-01T00:00:00Z",
		"01-oct-2026":                "2026-10-01T00:00:00Z",
		"1-Oct-69":                   "2069-10-01T00:00:00Z",
		"1-Oct-70":                   "1970-10-01T00:00:00Z",
		"1-Oct-101":                  "2001-10-01T00:00:00Z",
		" 9-Jun-88 12:55:44 PDT":     "1988-06-09T12:55:44-07:00",
		"09-Jun-88 12:55:44-EST":     "1988-06-09T12:55:44-05:00",
		"09-Jun-88 12:55:44-BST":     "1988-06-09T12:55:44-11:00",
		"09-Jun-88 12:55:44-K":       "1988-06-09T12:55:44+10:00",
		"09-Jun-88 12:55:44-Y":       "1988-06-09T12:55:44-12:00",
		"09-Jun-88 12:55:44-Z":       "1988-06-09T12:55:44Z",
		"09-Jun-88 2:55-GMT":         "1988-06-09T02:55:00Z",
		"09-Jun-1988 12:55:44 +0530": "1988-06-09T12:55:44+05:30",
		"31-Feb-88":                  "",
		"1988-06-09":                 "",
		"1-Oct-87\r\n":               "",
	} {
		got := ""
		if parsed, ok := parseDate(text); ok {
			got = parsed.Format(time.RFC3339)
		}
		if got != expected {
			t.Errorf("%q: got %q, expected %q", text, got, expected)
		}
	}
}
