package names

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

// The server itself shows the share, and so does the proxy with allow_cross_domain_shares.
func TestNoCommandCrossesADomainUnlessAllowed(t *testing.T) {
	t.Parallel()
	const owner, reader = "ann@example.com", "eve@example.org"
	server := lab.StartDovecot(t, lab.DovecotOptions{
		Debian: lab.Debian12, Anonymous: true, Users: map[string]string{owner: lab.Password, reader: lab.Password},
		// Without NOTIFY the proxy polls. Dovecot's own reports nothing of other users' mailboxes.
		Extra: "imap_capability = IMAP4rev1 LITERAL+ NAMESPACE UIDPLUS CATENATE ACL QUOTA\n" +
			"namespace alias {\n type = shared\n prefix = people/%%u/\n separator = /\n location = maildir:%%h/Maildir\n hidden = yes\n list = no\n subscriptions = no\n}",
	})
	ann := server.Login(t, owner)
	ann.Create("Team")
	ann.Append("Team", lab.NewMessage("confidential"))
	ann.OK("SETACL Team anyone lrs")
	server.Login(t, reader).OK("SUBSCRIBE user/" + owner + "/Team")
	mailbox := lab.Quote("Other Users/" + owner + "/Team")
	for _, allowed := range []bool{true, false} {
		c := lab.StartProxy(t, lab.Cluster{
			Settings: fmt.Sprintf("{allow_cross_domain_shares: %t}", allowed),
			Backends: map[string]string{"mail": server.Entry()}, Routes: map[string]string{"default": "mail"},
		}.YAML()).Login(t, reader)
		for command, evidence := range map[string]string{
			`LIST "" *`: owner, `LSUB "" *`: owner, `LIST "" "Other Users/%"`: owner, `LIST "" ` + mailbox: owner,
			"EXAMINE " + mailbox:                "1 EXISTS",
			"EXAMINE people/" + owner + "/Team": "1 EXISTS",
			"STATUS " + mailbox + " (MESSAGES)": "MESSAGES 1",
			"MYRIGHTS " + mailbox:               "* MYRIGHTS",
			"GETQUOTAROOT " + mailbox:           "other users' quota",
			"NOTIFY SET STATUS (mailboxes " + mailbox + " (MessageNew MessageExpunge))":  owner,
			`APPEND INBOX CATENATE (URL "/Other%20Users/ann%40example.com/Team/;UID=1")`: "APPENDUID",
		} {
			if reply := c.Do(command).String(); strings.Contains(reply, evidence) != allowed {
				t.Errorf("with allow_cross_domain_shares %t, %s got:\n%s", allowed, command, reply)
			}
			c.OK("NOTIFY NONE")
			c.Do("UNSELECT") // NOTIFY sends no STATUS for the selected mailbox.
		}
		for _, pattern := range []string{"*", "people/" + owner + "/*"} { // Dovecot now lists the hidden namespace.
			if reply := c.Do(`LIST "" ` + lab.Quote(pattern)).String(); strings.Contains(reply, "people/"+owner) != allowed {
				t.Errorf("with allow_cross_domain_shares %t, LIST of %s got:\n%s", allowed, pattern, reply)
			}
		}
	}
}
