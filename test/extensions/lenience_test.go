package extensions

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// RFC 3501 wants quotes round these, but Dovecot and Cyrus do not, and scripts leave them out.
func TestLoginTakesWildcardsWithoutQuotes(t *testing.T) {
	t.Parallel()
	user := lab.NewUser(t) + "w"
	lab.AddUser(t, user, "100%*sure")
	lab.Dial(t, lab.StartProxy(t, dovecotPair(t).Cluster().YAML()).Addr).OK("LOGIN " + user + " 100%*sure")
}

// RFC 3501 has no ] in a keyword, but Cyrus stores one.
func TestKeywordWithBracketsIsCopiedOrRefused(t *testing.T) {
	t.Parallel()
	message := lab.NewMessage("labelled")
	message.Flags = []string{"[Work]"}
	cyrus := cyrusPair(t)

	_, c := cyrus.Start(t)
	c.Append("INBOX", message)
	c.OK("SELECT INBOX")
	c.OK("COPY 1 " + rig.RemoteMailbox)
	c.ExpectMessages(rig.RemoteMailbox, message)

	_, c = rig.BackendPair{Home: cyrus.Home, Remote: dovecotPair(t).Remote}.Start(t)
	c.Append("INBOX", message)
	c.OK("SELECT INBOX")
	expectAnswer(t, c, "MOVE 1 "+rig.RemoteMailbox, "NO [CANNOT] ...")
	c.ExpectMessages("INBOX", message)
	c.ExpectMessages(rig.RemoteMailbox)
}
