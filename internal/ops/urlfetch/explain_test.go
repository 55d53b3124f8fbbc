package urlfetch_test

import (
	"os"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/ops/urlfetch"
)

func ExampleExplain() {
	_ = urlfetch.Explain(os.Stdout, ";SECTION=1.2/;PARTIAL=0.1024", "imap://alice@mail.example.org/Entw%C3%BCrfe;UIDVALIDITY=7/;UID=20")
	// Output:
	// url          imap://alice@mail.example.org/Entw%C3%BCrfe;UIDVALIDITY=7/;UID=20/;SECTION=1.2/;PARTIAL=0.1024
	// names        a part of a message
	// server       mail.example.org:143
	// user         alice
	// login        by any mechanism
	// mailbox      Entwürfe
	// uidvalidity  7
	// uid          20
	// section      1.2
	// first byte   0
	// length       1024
	// command      EXAMINE Entw&APw-rfe
	// command      UID FETCH 20 BODY.PEEK[1.2]<0.1024>
}

func TestExplainRepeatsNoPasswordAndNoControlCharacter(t *testing.T) {
	var out strings.Builder
	if err := urlfetch.Explain(&out, "imap://alice:hunter2@h/", ""); err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got %v", err)
	}
	if err := urlfetch.Explain(&out, "imap://h/%1B%5B2J", ""); err != nil || strings.Contains(out.String(), "\x1b") {
		t.Errorf("got %q, %v", out.String(), err)
	}
}
