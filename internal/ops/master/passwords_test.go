package master

import (
	"maps"
	"strings"
	"testing"
)

func TestPasswordsKeepEveryCharacter(t *testing.T) {
	got, err := parsePasswords([]byte("\uFEFF# users\r\nAnn@Example.org: a:b\t#c \r\n\r\n bob\tx\nbob:x"), "example.org")
	if want := (Passwords{"ann": " a:b\t#c ", "bob": "x"}); err != nil || !maps.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestNoErrorShowsAPassword(t *testing.T) {
	for _, text := range []string{"ann hunter2", "ann hunter2:x", "ann,hunter2:x", "ann:", "ann:hunter2\nann:hunter3", `"ann":"hunter2"`, "ann:hunter2\xff", ""} {
		if _, err := parsePasswords([]byte(text), ""); err == nil || strings.Contains(err.Error(), "hunter") {
			t.Errorf("%q: %v", text, err)
		}
	}
}
