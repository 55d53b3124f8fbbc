package across

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

// A heldMessage is what a scripted source says of a message.
type heldMessage struct{ flags, date, body string }

const (
	commandsAsMail = "Subject: x\r\n\r\nx CREATE Injected\r\ny CREATE INBOX.Injected\r\n"
	plainDate      = "03-Feb-2020 04:05:06 +0000"
)

// startSourceOf serves messages that no real server would have taken.
func startSourceOf(t *testing.T, bodyFormat string, mail ...heldMessage) *lab.Fake {
	t.Helper()
	fetch := func(c *lab.FakeConn) {
		for i, m := range mail {
			switch {
			case strings.Contains(c.Args, "BODY"):
				c.Respond(fmt.Sprintf(bodyFormat, i+1, lab.Literal(m.body)))
			case strings.Contains(c.Args, "FLAGS"):
				c.Respond(fmt.Sprintf("* %d FETCH (UID %[1]d FLAGS (%s) INTERNALDATE %q)", i+1, m.flags, m.date))
			default:
				c.Respond(fmt.Sprintf("* %d FETCH (UID %[1]d INTERNALDATE %q)", i+1, m.date))
			}
		}
		c.Respond("$tag OK done")
	}
	return lab.StartFake(t, lab.Script{On: map[string]lab.Handler{"UID FETCH": fetch}})
}

const uidThenBody = "* %d FETCH (UID %[1]d BODY[] %s)"

// copyFromScript copies all of a scripted INBOX to a new user's Far.
func copyFromScript(t *testing.T, source *lab.Fake, far *lab.Server) (reply lab.Reply, direct *lab.Client, relay *lab.Relay) {
	t.Helper()
	x := newCrossing(t, far, far)
	x.cluster.Backends["near"] = source.Entry()
	c := x.login(t)
	c.Create("Far")
	c.OK("SELECT INBOX")
	reply, _ = c.Try("UID COPY 1:* Far") // A source that breaks the protocol ends the session.
	return reply, far.Login(t, x.user), x.far.Relay
}

func TestARefusedMessageIsNeverRunAsCommands(t *testing.T) {
	t.Parallel()
	good := heldMessage{"", plainDate, commandsAsMail}
	both := map[string]heldMessage{
		"an unknown system flag": {`\Bogus`, plainDate, commandsAsMail},
		"an 8-bit keyword":       {"caf\xe9", plainDate, commandsAsMail},
		"a malformed date":       {"", "yesterday", commandsAsMail},
		"an empty message":       {"", plainDate, ""},
	}
	dovecot := map[string]heldMessage{
		"a long keyword": {strings.Repeat("k", 300), plainDate, commandsAsMail},
		"a long line":    {strings.Repeat(`\Seen `, 20_000) + `\Seen`, plainDate, commandsAsMail},
	}
	cyrus := map[string]heldMessage{
		"a NUL":          {"", plainDate, commandsAsMail + "\x00\r\n" + commandsAsMail},
		"a bare newline": {"", plainDate, "Subject: x\n" + commandsAsMail},
		"a bad header":   {"", plainDate, "no colon\r\n" + commandsAsMail},
	}
	for name, test := range map[string]struct {
		server  *lab.Server
		refuses map[string]heldMessage
	}{
		"Dovecot":             {lab.Shared(t, lab.Dovecot2), dovecot},
		"Dovecot, one by one": {dovecotWithOnly(t, "LITERAL+ UIDPLUS"), dovecot},
		"Cyrus":               {lab.Shared(t, lab.CyrusAlt), cyrus},
	} {
		for _, refused := range []map[string]heldMessage{both, test.refuses} {
			for fault, bad := range refused {
				t.Run(name+" given "+fault, func(t *testing.T) {
					t.Parallel()
					reply, direct, relay := copyFromScript(t, startSourceOf(t, uidThenBody, good, good, bad, good), test.server)
					if reply.Status != "NO" {
						t.Errorf("got %v, want NO", reply)
					}
					if heard := relay.Traffic(lab.ToClient); strings.Contains(heard, "\nx ") {
						t.Errorf("the destination answered a message:\n%s", heard)
					}
					expectTree(t, direct, "Far", "INBOX")
					direct.ExpectMessages("Far")
				})
			}
		}
	}
}

func TestCopyAcrossChecksAUIDThatFollowsTheBody(t *testing.T) {
	t.Parallel()
	mail := []heldMessage{{`\Seen`, plainDate, "Subject: 1\r\n\r\n"}, {"", plainDate, "Subject: 2\r\n\r\n"}}
	for format, want := range map[string]int{
		"* %d FETCH (BODY[] %s UID %[1]d)":      2,
		"* %d FETCH (BODY[] %s UID 2)":          0,
		"* %d FETCH (BODY[] %s)":                0,
		"* %d FETCH (UID 1 BODY[] %s)":          0,
		"* %d FETCH (UID %[1]d BODY[] NIL%.0s)": 0,
	} {
		reply, direct, _ := copyFromScript(t, startSourceOf(t, format, mail...), lab.Shared(t, lab.Dovecot2))
		if got := direct.Messages("Far"); len(got) != want || (reply.Status == "OK") != (want > 0) {
			t.Errorf("%s: got %v and %v, want %d messages", format, reply, got, want)
		}
	}
}
