package lmtp

import (
	"regexp"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// startFoldingSource returns a cluster whose backend old strips domains, has the recipient delimiter -, and has the hidden namespace mail/.
func startFoldingSource(t *testing.T) (c *rig.LiveCluster, from, to *lab.Server) {
	t.Parallel()
	from, to = lab.StartDovecot(t, lab.DovecotOptions{
		Debian: lab.Debian12, Endpoints: true,
		Extra: "auth_username_format = %n\nrecipient_delimiter = -\nlmtp_save_to_detail_mailbox = no\n" +
			"namespace alias {\n prefix = mail/\n separator = /\n alias_for =\n hidden = yes\n list = no\n subscriptions = no\n}",
	}), lab.Shared(t, lab.DovecotEndpoints2)
	return rig.NewLiveClusterWithEndpoints(t, from, to), from, to
}

func TestNoOtherNameOfAMovedUserReachesTheStaleCopy(t *testing.T) {
	c, from, to := startFoldingSource(t)
	p, alias, neighbour := c.StartProxy("proxy", rig.AllProtocols), c.User+"@example.org", lab.NewUser(t)
	first, second := lab.NewMessage("first"), lab.NewMessage("second")
	p.Login(t, alias).Append("INBOX", first)
	c.Expect("move user/"+c.User+" new --accept-loss uidls", 0, "Moved ...")

	p.Login(t, alias).Append("INBOX", second)
	to.Login(t, c.User).ExpectMessages("INBOX", first, second)
	lab.Dial(t, p.AddrOf("pop3")).Run("C: USER " + alias + "\nS: +OK...\nC: PASS pass\nS: +OK...\nC: STAT\nS: +OK 2 ...")
	lab.Dial(t, p.AddrOf("sieve")).Send(`AUTHENTICATE "PLAIN" "` + lab.Plain("", alias, lab.Password) + "\"\r\n")
	sieveLogin := regexp.MustCompile("managesieve-login: .*user=<" + c.User + ">")
	lab.WaitUntil(t, "a ManageSieve login on the new home", func() bool { return sieveLogin.MatchString(to.Log()) })
	body := lab.NewMessage("delivered").Body
	for _, recipient := range []string{alias, c.User + "-shop", c.User + "-shop@example.org", neighbour + "-shop"} {
		if reply := rig.Deliver(t, rig.DialLMTP(t, p.AddrOf("lmtp")), body, recipient)[0]; !strings.HasPrefix(reply, "250") {
			t.Errorf("mail for %s got %s", recipient, reply)
		}
	}
	rig.ExpectDelivered(t, to.Login(t, c.User), "INBOX", first.Body, second.Body, body, body, body)
	rig.ExpectDelivered(t, from.Login(t, neighbour), "INBOX", body)
	from.Login(t, c.User).ExpectMessages("INBOX", first)
	c.Expect("move user/"+alias+" new --accept-loss uidls", 1, "...is another name of "+c.User+"...")

	c.Expect("move user/"+c.User+" old --accept-loss uidls", 0, "Moved ...")
	rig.ExpectNames(t, from.Login(t, c.User), `LIST "" imapproxy-moved-*`)
	rig.ExpectDelivered(t, p.Login(t, alias), "INBOX", first.Body, second.Body, body, body, body)
}

func TestNoHiddenNamespaceReachesTheStaleCopy(t *testing.T) {
	c, from, _ := startFoldingSource(t)
	p, sent := c.StartProxy("proxy"), lab.NewMessage("sent")
	client := p.Login(t, c.User)
	client.Create("Sent", "Drafts", "Work", "Work/Sent")
	client.Append("mail/Sent", sent)
	c.Put("proxies/slow/host-1", "{}")
	mover := lab.Start(t, c.MoveCommand("user/"+c.User+"/Sent", "--confirm-timeout=1m"))
	c.AwaitConfirmed(1)
	client.Send("a APPEND mail/Sent {1+}\r\nx\r\n") // It waits for the hold to end.
	if c.Remove("proxies/slow"); mover.Wait(t) != 0 {
		t.Fatal(mover.Log())
	}

	client.Run("S: a NO ...\nC: b CREATE mail/Sent/2020\nS: b NO ...\nC: c CREATE imapproxy-moved-mjxwe\nS: c NO [CANNOT] ...")
	client.Append("mail/Drafts", sent)
	client.Append("Work/Sent", sent)
	rig.ExpectNames(t, client, `LIST "" *`, "Drafts", "INBOX", "Sent", "Work", "Work/Sent")
	other := p.Login(t, c.User+"@example.org")
	other.Append("Sent", sent)
	client.ExpectMessages("Sent", sent, sent)
	from.Login(t, c.User).ExpectMessages("Sent", sent)
}

func TestAliasesOfMovedUserReachNoStaleCopy(t *testing.T) {
	t.Parallel()
	from, to := lab.StartDovecot(t, lab.DovecotOptions{Debian: lab.Debian12, Endpoints: true, Extra: "auth_username_translation = _u\nnamespace others {\n location = maildir:%%h/Maildir:INDEXPVT=~/others/%%u\n}"}), lab.Shared(t, lab.DovecotEndpoints2)
	c, grantee := rig.NewLiveClusterWithEndpoints(t, from, to), lab.NewUser(t)
	alias, message := "_"+c.User[1:], lab.NewMessage("first")
	c.Put("routes/user/"+alias, "old")
	p := c.StartProxy("proxy", rig.AllProtocols)
	session, reader, bystander := p.Login(t, alias), p.Login(t, grantee), p.Login(t, grantee)
	session.Append("INBOX", message)
	session.OK("SETACL INBOX " + grantee + " lr")
	session.OK("SELECT INBOX")
	share := lab.Quote("Other Users/" + alias)
	reader.OK("STATUS " + share + " (MESSAGES)")

	_, finish := c.PauseMove("--accept-loss=uidls,other-users")
	c.AwaitConfirmed(1)
	session.Send("a UID STORE 1 +FLAGS (\\Flagged)\r\n")
	rig.ExpectBye(t, session, rig.MovedByeText)
	bystander.OK("NOOP")
	finish(0)

	p.Login(t, alias).ExpectMessages("INBOX", message)
	reader.Run("C: a STATUS " + share + " (MESSAGES)\nS: a NO [NONEXISTENT] ...")
	reader.OK(`STATUS "Other Users/` + c.User + `" (MESSAGES)`)
	body := lab.NewMessage("delivered").Body
	rig.Deliver(t, rig.DialLMTP(t, p.AddrOf("lmtp")), body, alias)
	rig.ExpectDelivered(t, to.Login(t, c.User), "INBOX", message.Body, body)
	from.Login(t, c.User).ExpectMessages("INBOX", message)
}
