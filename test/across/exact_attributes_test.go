package across

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// newBinaryMessage has a base64 part that decodes to NULs, inside a forwarded message, and a binary part with content.
func newBinaryMessage(content string) string {
	return "From: sender@example.org\r\nMIME-Version: 1.0\r\nContent-Type: multipart/mixed; boundary=b\r\n\r\n" +
		"--b\r\nContent-Type: message/rfc822\r\n\r\nSubject: inner\r\nMIME-Version: 1.0\r\nContent-Type: application/octet-stream\r\nContent-Transfer-Encoding: base64\r\n\r\nAAAAAAAA\r\n" +
		"--b\r\nContent-Type: application/octet-stream\r\nContent-Transfer-Encoding: base64\r\n\r\nAAAA\r\n" +
		"--b\r\nContent-Type: application/octet-stream\r\nContent-Transfer-Encoding: binary\r\n\r\n" + content + "\r\n--b--\r\n"
}

func TestAnOriginalWithAMaskedNULStays(t *testing.T) {
	t.Parallel()
	near := lab.Shared(t, lab.Dovecot1)
	c, _ := twoServers(t, near, lab.Shared(t, lab.Dovecot2), "")
	direct, intact := near.Login(t, c.Get("user")), newBinaryMessage("a\x80b")
	for _, body := range []string{newBinaryMessage("a\x00b"), intact} {
		direct.OK(fmt.Sprintf("APPEND Work {%d+}\r\n%s", len(body), body)) // Dovecot would store a literal8 as base64.
	}
	c.Run(`
		C: a RENAME Work Far/Work
		S: a NO [CANNOT] ...1 of the messages, such as UID 1...NUL...
		C: b SELECT Work
		S: ...
		S: b OK ...
		C: c MOVE 1:* Far
		S: ...
		S: c NO [CANNOT] ...UID 1...`)
	direct.OK("EXAMINE Work")
	if reply := direct.OK("FETCH 1:* BINARY.PEEK[3]").String(); strings.Count(reply, "FETCH") != 1 || !strings.Contains(reply, "a\x00b") {
		t.Errorf("the source has %q, expected only the message with a NUL", reply)
	}
	if moved := c.Messages("Far"); len(moved) != 1 || moved[0].Body != intact {
		t.Errorf("the destination has %v, expected only the message with a real 0x80", moved)
	}
}

func TestAnOriginalStaysIfItsFlagsOrDateAreNotKept(t *testing.T) {
	t.Parallel()
	plain, flagged, future := lab.NewMessage("plain"), rig.WithFlags(lab.NewMessage("flagged"), `\Flagged`, "$Work"), lab.NewMessage("future")
	future.Date = time.Now().AddDate(5, 0, 0).Truncate(time.Second) // Dovecot stores the current time instead.
	seen := rig.WithFlags(lab.NewMessage("seen"), `\Seen`)
	c, _ := twoServers(t, lab.Shared(t, lab.CyrusAlt), lab.Shared(t, lab.Dovecot2), "")
	c.Append("Work", plain, flagged, future, seen)
	c.OK("SETACL Far " + c.Get("user") + " lrsipkxtea") // Without w, APPEND drops flags silently (RFC 4314 section 4).
	c.OK("SELECT Work")
	c.Run("C: a MOVE 1:* Far\nS: ...\nS: a NO [CANNOT] ...2 of the messages, such as UID 2...flags or its date")
	c.ExpectMessages("Work", flagged, future)
	c.ExpectMessages("Far", plain, seen)
}
