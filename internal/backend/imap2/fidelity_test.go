package imap2

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
)

func crlf(text string) string { return strings.ReplaceAll(text, "\n", "\r\n") }

var nested = crlf(`From: "Bob \"B\" Smith" <bob@example.org>
To: alice@example.org, carol@example.org
Subject: 100% {sure}
 and folded
Date: Tue, 3 Mar 2020 23:30:00 -0800
Content-Type: multipart/mixed; boundary="outer"

preamble
--outer
Content-Type: multipart/alternative; boundary=outer-in

--outer-in

no header
--outer-in
Content-Type: text/html; charset=utf-8
Content-Transfer-Encoding: 8bit
Content-Language: de, en

<p>Grüße</p>

--outer-in--
epilogue
--outer
Content-Type: message/rfc822
Content-Description: a forward

From: Carol <carol@example.org>
Subject: inner
Content-Type: multipart/digest; boundary=d

--d

Subject: in a digest

last
--d--

--outer
Content-Type: application/pdf; name="a;b.pdf"
Content-ID: <1@example.org>
Content-Disposition: attachment; filename="a b.pdf"
Content-Transfer-Encoding: base64

` + strings.Repeat("QUJD", 30_000) + `
--outer--
`)

func sampleMail() []lab.Message {
	day := func(n int) time.Time { return time.Date(1999, 12, n, 12, 0, 0, 0, time.UTC) }
	return []lab.Message{
		{Body: nested, Date: day(30)},
		{Body: crlf("Subject: plain\nCc: dan@example.org\nDate: 1 Jan 2001 00:00 +0000\n\nhello\n"), Date: day(31), Flags: []string{`\Seen`, "Work"}},
		{Body: crlf("Subject: only a header\nBcc: eve@example.org\nDate: 2 Jan 2001 00:00 +0000\n\n"), Date: day(32), Flags: []string{`\Flagged`}},
		{Body: crlf("Date: 3 Jan 2001 00:00 +0000\nContent-Type: multipart/mixed; boundary=x\n\n--x\n\nnever closed\n"), Date: day(33), Flags: []string{`\Answered`, `\Deleted`}},
	}
}

func examineBothWays(t *testing.T) (direct, bridged *lab.Client) {
	server, user := lab.Shared(t, lab.Dovecot1), lab.NewUser(t)
	direct, bridged = server.Login(t, user), throughBoth(t, server, user)
	direct.Append("INBOX", sampleMail()...)
	direct.OK("SELECT INBOX") // Takes \Recent, which only one session may see.
	direct.OK("UNSELECT")
	direct.OK("EXAMINE INBOX")
	bridged.OK("EXAMINE INBOX")
	return direct, bridged
}

var literalMarker = regexp.MustCompile(`\{(\d+)\}\r\n`)

// unquoted hides whether a string was sent as a literal or in quotes.
func unquoted(responses []string) string {
	return strings.NewReplacer(`"`, "", `\`, "").Replace(literalMarker.ReplaceAllString(strings.Join(responses, "\n"), ""))
}

func TestFetchGivesWhatTheServerItselfGives(t *testing.T) {
	t.Parallel()
	direct, bridged := examineBothWays(t)
	commands := []string{"UID FETCH 2:* (UID RFC822.SIZE)", "UID FETCH 9:* UID", "UID FETCH 7:9 UID", "FETCH 4,1:2,2 UID"}
	for _, item := range []string{"INTERNALDATE", "ENVELOPE", "BODY", "BODYSTRUCTURE", "RFC822", "RFC822.HEADER", "RFC822.TEXT"} {
		commands = append(commands, "FETCH 1:* "+item)
	}
	for _, section := range []string{"[]", "[TEXT]", "[HEADER]", "[1]", "[]<10.20>", "[TEXT]<3.999999>", "[HEADER]<5.5>", "[]<999999.1>",
		"[HEADER.FIELDS (SUBJECT DATE)]", "[HEADER.FIELDS.NOT (SUBJECT)]"} {
		commands = append(commands, "FETCH 1:* BODY.PEEK"+section)
	}
	for _, section := range []string{"1.1", "1.2", "1.MIME", "1.1.MIME", "2", "2.HEADER", "2.TEXT", "2.1", "2.1.1", "2.1.HEADER",
		"2.HEADER.FIELDS (FROM)", "3", "3.MIME", "4", "1.3"} {
		commands = append(commands, "FETCH 1 BODY.PEEK["+section+"]")
	}
	commands = append(commands, "FETCH 1 (BODY[3]<100.50> BODY[1.2] BODY[TEXT]<0.9>)")
	for _, command := range commands {
		got := unquoted(bridged.OK(command).Untagged)
		direct.OK("NOOP") // It hears of \Seen being set and put back.
		if expected := unquoted(direct.OK(command).Untagged); got != expected {
			t.Errorf("%s\n got %.900q\nwant %.900q", command, got, expected)
		}
	}
	direct.ExpectMessages("INBOX", sampleMail()...) // Nothing was left \Seen.
}

func randomSearch(r *rand.Rand, depth int) string {
	switch n := r.IntN(6); {
	case depth > 0 && n == 0:
		return "NOT " + randomSearch(r, depth-1)
	case depth > 0 && n <= 2:
		return fmt.Sprint("OR ", randomSearch(r, depth-1), " ", randomSearch(r, depth-1))
	case depth > 0 && n == 3:
		return fmt.Sprint("(", randomSearch(r, depth-1), " ", randomSearch(r, depth-1), ")")
	}
	keys := []string{
		"ALL", "ANSWERED", "DELETED", "DRAFT", "FLAGGED", "NEW", "OLD", "RECENT", "SEEN", "UNANSWERED", "UNDELETED", "UNDRAFT",
		"UNFLAGGED", "UNSEEN", "KEYWORD Work", "UNKEYWORD Work", "KEYWORD Play", "2:*", "1,3", "UID 3:9", "LARGER 90", "SMALLER 1000",
		"BCC eve", "CC dan", "FROM smith", "TO carol", `SUBJECT "100% {"`, "BODY hello", `TEXT "only a"`, `HEADER Cc ""`, "HEADER subject PLAIN",
		"BEFORE 31-Dec-1999", "ON 1-Jan-2000", "SINCE 31-Dec-1999", "SENTBEFORE 2-Jan-2001", "SENTON 3-Mar-2020", "SENTSINCE 2-Jan-2001",
	}
	return keys[r.IntN(len(keys))]
}

func TestSearchFindsWhatTheServerItselfFinds(t *testing.T) {
	t.Parallel()
	direct, bridged := examineBothWays(t)
	r := rand.New(rand.NewPCG(11, 76))
	for i := range 300 {
		command := []string{"SEARCH ", "UID SEARCH CHARSET UTF-8 "}[i%2] + randomSearch(r, i%3)
		if got, expected := bridged.OK(command).Untagged[0], direct.OK(command).Untagged[0]; got != expected {
			t.Errorf("%s: got %q, expected %q", command, got, expected)
		}
	}
}
