package extensions

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestReplace(t *testing.T) {
	lab.RequireDebian13(t)
	onEachPair(t, func(t *testing.T, pair rig.BackendPair) {
		_, c := pair.Start(t)
		expectOffered(t, c, "REPLACE")
		doomed, first, second, third := rig.WithFlags(lab.NewMessage("doomed"), `\Deleted`), lab.NewMessage("first"), lab.NewMessage("second"), rig.NewEdgeCaseMessage("third")
		with := func(m lab.Message) string {
			return m.Date.Format(` "02-Jan-2006 15:04:05 -0700" `) + lab.Literal(m.Body)
		}
		c.Append(rig.RemoteMailbox, doomed, first)
		expectAnswer(t, c, "REPLACE 1 INBOX"+with(second), "BAD ...")
		c.OK("SELECT " + rig.RemoteMailbox)
		expectAnswer(t, c, "REPLACE 2 "+rig.RemoteMailbox+with(second), "...[APPENDUID ... 3]...* 2 EXPUNGE...OK ...")
		expectAnswer(t, c, "UID REPLACE 3 Missing"+with(third), "NO [TRYCREATE] ...")
		expectAnswer(t, c, "UID REPLACE 99 INBOX"+with(third), "NO ...")
		expectAnswer(t, c, "REPLACE 1:2 INBOX"+with(third), "BAD ...")
		c.ExpectMessages(rig.RemoteMailbox, doomed, second)
		expectAnswer(t, c, "UID REPLACE 3 INBOX"+with(third), "NO [READ-ONLY] ...")
		c.OK("SELECT " + rig.RemoteMailbox)
		expectAnswer(t, c, "UID REPLACE 3 INBOX"+with(third), "* OK [APPENDUID ... 1]...* 2 EXPUNGE\nOK ...")
		c.ExpectMessages(rig.RemoteMailbox, doomed)
		c.ExpectMessages("INBOX", third)
	})
}

func TestMultiSearch(t *testing.T) {
	lab.RequireDebian13(t)
	t.Parallel()
	_, c := cyrusPair(t).Start(t)
	expectOffered(t, c, "MULTISEARCH")
	c.Append("INBOX", lab.NewMessage("pear"))
	c.Append("Archive", lab.NewMessage("apple"))
	c.Append(rig.RemoteMailbox, lab.NewMessage("apple"), lab.NewMessage("pear"))
	c.Run(`
		C: a ESEARCH IN (personal) SUBJECT pear
		U: * ESEARCH (TAG "a" MAILBOX INBOX UIDVALIDITY ...) UID ALL 1
		U: * ESEARCH (TAG "a" MAILBOX ${box} UIDVALIDITY ...) UID ALL 2
		S: a OK ...
		C: b ESEARCH IN (subtree Archive mailboxes Missing) RETURN (COUNT) SUBJECT apple
		U: * ESEARCH (TAG "b" MAILBOX Archive UIDVALIDITY ...) UID COUNT 1
		U: * ESEARCH (TAG "b" MAILBOX ${box} UIDVALIDITY ...) UID COUNT 1
		S: b OK ...
		C: c ESEARCH ALL
		S: c BAD ...
		C: d SELECT ${box}
		S: ...
		S: d OK ...
		C: e ESEARCH SUBJECT apple
		S: * ESEARCH (TAG "e" MAILBOX ${box} UIDVALIDITY ...) UID ALL 1
		S: e OK ...
		C: f ESEARCH IN (nowhere) ALL
		S: f BAD ...`)
	expectAnswer(t, c, "ESEARCH IN ("+strings.Repeat("personal ", 16)+"inboxes) ALL", "NO [LIMIT] ...")
}
