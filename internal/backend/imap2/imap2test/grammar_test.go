package imap2test_test

import (
	"testing"

	"github.com/imapproxy/imapproxy/internal/backend/imap2/imap2test"
)

func TestCheckTellsIMAP2FromIMAP4(t *testing.T) {
	const who = `(("Bob" NIL "bob" "example.org"))`
	for line, valid := range map[string]bool{
		`* OK ready`:                         true,
		`a OK [READ-ONLY] done`:              true,
		`+ go on`:                            true,
		`* FLAGS (Meeting \Answered \Seen)`:  true,
		`* 8 Store (Flags (\Deleted \Seen))`: true,
		`* MAILBOX "Old mail"`:               true,
		`* 2 COPY`:                           true,
		"* 1 FETCH (RFC822 {3}\r\na\r\n)":    true,
		`a OK`:                               false,
		`a NO [TRYCREATE] no`:                false,
		`* OK [UIDNEXT 2] next`:              false,
		"a OK caf\xc3\xa9":                   false,
		`* CAPABILITY IMAP4rev1`:             false,
		`* FLAGS (\Draft)`:                   false,
		`* SEARCH`:                           false,
		`* MAILBOX ""`:                       false,
		`* MAILBOX "100%"`:                   false,
		`* MAILBOX "a\"b"`:                   false,
		`* 1 FETCH ()`:                       false,
		`* 1 FETCH (UID 1)`:                  false,
		`* 1 FETCH (BODY[] "x")`:             false,
		"* 1 FETCH (RFC822 {9}\r\na)":        false,
		`* 1 FETCH (ENVELOPE (NIL NIL () NIL NIL NIL NIL NIL NIL NIL))`: false,
		`* 1 FETCH (INTERNALDATE "09-Jun-1988 12:55:44 -0700")`:         false,
		`* 1 Fetch (InternalDate " 9-Jun-88 12:55:44 PDT" RFC822.Size 637 Envelope (NIL "Hi" ` +
			who + " " + who + " " + who + ` NIL NIL NIL NIL "<1@example.org>"))`: true,
	} {
		if err := imap2test.Check(line + "\r\n"); (err == nil) != valid {
			t.Errorf("%q: got %v, expected valid = %v", line, err, valid)
		}
	}
}
