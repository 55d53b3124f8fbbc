package extensions

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

const (
	quickPolls    = "limits: {notify_interval: 100ms}\n"
	messageEvents = "(MessageNew MessageExpunge FlagChange)"
)

// onNotifyingPairs covers backends that notify by themselves, and Cyrus 3.6, which is polled.
func onNotifyingPairs(t *testing.T, test func(t *testing.T, pair rig.BackendPair, c, other *lab.Client)) {
	t.Parallel()
	onEach(t, []rig.BackendPair{dovecotPair(t), cyrusPair(t)}, func(t *testing.T, pair rig.BackendPair) {
		user := lab.NewUser(t)
		config := pair.Cluster(user).YAML()
		if pair.Name != "cyrus" || pair.Home.Debian != lab.Debian13 {
			config += quickPolls
		}
		proxy := lab.StartProxy(t, config)
		test(t, pair, rig.LoginWithRemoteMailbox(t, proxy, user), proxy.Login(t, user))
	})
}

// awaitEvent reads up to a response that fits a pattern. No backend's own spelling may come before it.
func awaitEvent(t *testing.T, c *lab.Client, pattern string) {
	t.Helper()
	for line := c.Read(); !lab.Match(pattern, line); line = c.Read() {
		if strings.Contains(line, "INBOX.") || strings.Contains(line, "Stale") {
			t.Fatalf("got %s before %s", line, pattern)
		}
	}
}

func TestNotifyTellsOfEachBackend(t *testing.T) {
	onNotifyingPairs(t, func(t *testing.T, pair rig.BackendPair, c, other *lab.Client) {
		// No route leads to this copy.
		stale := pair.Remote.Login(t, c.Get("user"))
		stale.Create("INBOX.Stale")
		other.OK("EXAMINE INBOX") // Dovecot makes it now.
		reply := c.OK("NOTIFY SET STATUS (personal (MessageNew MessageExpunge MailboxName SubscriptionChange))").String()
		if !strings.Contains(reply, "* STATUS INBOX (") || !strings.Contains(reply, "* STATUS "+rig.RemoteMailbox+" (") || strings.Contains(reply, "Stale") {
			t.Errorf("the first status is %s", reply)
		}
		stale.Append("INBOX.Stale", lab.NewMessage("unseen"))
		for _, mailbox := range []string{rig.RemoteMailbox, "INBOX"} {
			other.Append(mailbox, lab.NewMessage("news"))
			awaitEvent(t, c, "* STATUS "+mailbox+" (...MESSAGES 1...)")
		}
		other.Create("Archive/New")
		awaitEvent(t, c, `* LIST (...) "/" Archive/New`)
		other.OK("SUBSCRIBE Archive/New")
		awaitEvent(t, c, `* LIST (...\Subscribed...) "/" Archive/New`)
		other.OK("DELETE Archive/New")
		if pair.Home.Debian != lab.Debian13 || pair.Home.IsDovecot24() { // Cyrus 3.10 does not report it.
			awaitEvent(t, c, `* LIST (...\NonExistent...) "/" Archive/New`)
		}

		c.OK("NOTIFY NONE")
		other.Append(rig.RemoteMailbox, lab.NewMessage("silent"))
		expectAnswer(t, c, "NOOP", "OK ...")
	})
}

func TestNotifyTellsOfTheSelectedMailbox(t *testing.T) {
	onNotifyingPairs(t, func(t *testing.T, _ rig.BackendPair, c, other *lab.Client) {
		c.OK("NOTIFY SET (selected (MessageNew (UID BODY.PEEK[HEADER.FIELDS (SUBJECT)]) MessageExpunge FlagChange)) (inboxes " + messageEvents + ")")
		c.OK("SELECT " + rig.RemoteMailbox)
		other.Append(rig.RemoteMailbox, lab.NewMessage("fresh"))
		awaitEvent(t, c, "* 1 EXISTS")
		awaitEvent(t, c, "* 1 FETCH (...Subject: fresh...)")
		c.Run("C: a IDLE\nS: ...\nS: + ...")
		other.Append("INBOX", lab.NewMessage("elsewhere"))
		awaitEvent(t, c, "* STATUS INBOX (...MESSAGES 1...)")
		c.Run("C: DONE\nS: ...\nS: a OK ...")
		other.OK("SELECT " + rig.RemoteMailbox)
		other.OK(`STORE 1 +FLAGS (\Deleted)`)
		other.OK("EXPUNGE")
		awaitEvent(t, c, "* 1 EXPUNGE")
	})
}

func TestNotifyFollowsARoute(t *testing.T) {
	t.Parallel()
	old, destination := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2)
	cluster := rig.NewLiveCluster(t, lab.SharedConsul(t), map[string]string{"old": old.Addr, "new": destination.Addr})
	proxy := cluster.StartProxy("one", quickPolls)
	c := proxy.Login(t, cluster.User)
	c.Create("Lists")
	c.OK("NOTIFY SET (personal " + messageEvents + ")")
	cluster.Move("user/"+cluster.User+"/Lists", 0, "...")
	destination.Login(t, cluster.User).Append("Lists", lab.NewMessage("after the move"))
	awaitEvent(t, c, "* STATUS Lists (...MESSAGES 1...)")
}

func TestNotifyRefusesWhatItCannotDo(t *testing.T) {
	t.Parallel()
	polled := lab.Shared(t, lab.Cyrus36)
	c := lab.StartProxy(t, rig.NewSingleBackendCluster(polled).YAML()+"limits: {notify_mailboxes: 3}\n").Login(t, lab.NewUser(t))
	for command, want := range map[string]string{
		"SET (personal (AnnotationChange MessageNew MessageExpunge))": "NO [BADEVENT (MessageNew ...)] ...",
		"SET (personal (MessageNew))":                                 "BAD ...",
		"SET (personal (FlagChange))":                                 "BAD ...",
		"SET (personal (MessageNew (UID) MessageExpunge))":            "BAD ...",
		"SET (selected (MailboxName))":                                "BAD ...",
		"SET (everything NONE)":                                       "BAD ...",
		"ALL":                                                         "BAD ...",
		"SET (mailboxes Missing " + messageEvents + ")":               "OK ...",
	} {
		expectAnswer(t, c, "NOTIFY "+command, want)
	}
	for i := range 3 {
		c.Create(fmt.Sprint("Box", i))
	}
	expectAnswer(t, c, "NOTIFY SET (personal "+messageEvents+")", "NO [NOTIFICATIONOVERFLOW] ...")
}

func TestNotifyFitsAStockConnectionLimit(t *testing.T) {
	t.Parallel()
	const stockLimit = 10 // mail_max_userip_connections
	server, user := lab.StartDovecot(t, lab.DovecotOptions{Stock: true}), lab.NewUser(t)
	proxy := lab.StartProxy(t, rig.NewSingleBackendCluster(server).YAML())
	clients := make([]*lab.Client, stockLimit)
	for i := range clients {
		c := proxy.Login(t, user)
		if clients[i] = c; i == 0 {
			c.Create("Lists")
		}
		c.OK("NOTIFY SET (selected " + messageEvents + ") (personal " + messageEvents + ")")
		// The events share a connection with each kind of command.
		switch c.OK(`LIST "" * RETURN (STATUS (MESSAGES))`); i % 4 {
		case 1:
			c.OK("SELECT INBOX")
		case 2:
			c.Run("C: a IDLE\nS: ...\nS: + ...")
		case 3:
			c.OK("SELECT INBOX")
			c.Run("C: a IDLE\nS: ...\nS: + ...")
		}
	}
	clients[0].Append("Lists", lab.NewMessage("news"))
	for _, c := range clients[1:] {
		awaitEvent(t, c, "* STATUS Lists (...MESSAGES 1...)")
	}
}

func TestNotificationDuringACommandIsNotTakenForItsResponse(t *testing.T) {
	t.Parallel()
	fake := lab.StartFake(t, lab.Script{Capabilities: "IMAP4rev1 NAMESPACE NOTIFY", On: map[string]lab.Handler{
		"STATUS": lab.Respond("* STATUS INBOX (MESSAGES 1)", "* STATUS Lists (MESSAGES 9)", `* LIST () "/" New`, "$tag OK done"),
	}})
	c := lab.StartProxy(t, onlyBackend(fake.Entry()).YAML()).Login(t, "alice")
	c.OK("NOTIFY SET (personal (MessageNew MessageExpunge MailboxName))")
	// The first is relayed. The proxy completes the second, since the backend lacks HIGHESTMODSEQ.
	for items, values := range map[string]string{"MESSAGES": "MESSAGES 1", "MESSAGES HIGHESTMODSEQ": "MESSAGES 1 HIGHESTMODSEQ 0"} {
		c.Run(`
			C: a STATUS INBOX (` + items + `)
			S: * STATUS INBOX (` + values + `)
			S: a OK ...
			S: * STATUS Lists (MESSAGES 9)
			S: * LIST () "/" New`)
	}
}
