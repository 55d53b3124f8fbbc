package routecheck

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/routing"
)

func TestKey(t *testing.T) {
	for text, want := range map[string]string{
		"default": "", "domain/example.org": "", "user/bob": "", "user/o'neil@example.org/INBOX/Sub": "", "shared/INBOX": "", "user/bob/5*": "",

		"user/*/Archive":                 "such as user/alice/Archive",
		"user/%u/Archive":                "such as user/alice/Archive",
		"user/a*":                        "write default",
		"user/*@example.org":             "write domain/example.org",
		"user/bob@*":                     "write domain/NAME",
		"domain/*.example.org":           "write domain/NAME",
		"domain/.example.org":            "write domain/NAME",
		"user/bob/inbox":                 "write user/bob,",
		"user/bob/Archive/*":             "write user/bob/Archive",
		"shared/%":                       "write shared",
		"user/bob/%/Old":                 "one for each folder",
		"user/mailto:ann@example.org":    "write user/ann@example.org",
		"user/Ann Lee <ann@example.org>": "write user/ann@example.org",
		"user/'ann'/Old":                 "write user/ann/Old",
		"user/an\u200bn":                 "write user/ann",
	} {
		key, err := routing.ParseKey(text)
		if err != nil {
			t.Fatal(text, err)
		}
		if err := Key(key); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
