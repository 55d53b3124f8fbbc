package lmtp

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func formatFileinto(mailbox string) string {
	return fmt.Sprintf("require \"fileinto\";\r\nfileinto %q;\r\n", mailbox)
}

// A splitUser has a Dovecot home, and a script that files into Archive on another Dovecot. The proxy reaches both by IMAP through relays.
type splitUser struct {
	lab.Cluster
	name                 string
	home, side           *lab.Server
	homeRelay, sideRelay *lab.Relay
}

func newSplitUser(t *testing.T) *splitUser {
	t.Parallel()
	u := &splitUser{name: lab.NewUser(t), home: lab.Shared(t, lab.DovecotEndpoints1), side: lab.Shared(t, lab.DovecotEndpoints2)}
	u.homeRelay, u.sideRelay = lab.StartRelay(t, u.home.Addr), lab.StartRelay(t, u.side.Addr)
	u.Backends = map[string]string{"home": lab.Entry(u.homeRelay.Addr, "master: cluster", u.home.Fields()), "side": lab.Entry(u.sideRelay.Addr, "master: cluster")}
	u.Routes = map[string]string{"default": "home", "user/" + u.name + "/Archive": "side"}
	u.side.Login(t, u.name).Create("Archive")
	rig.ActivateScript(t, u.home.Sieve, u.name, formatFileinto("Archive"))
	return u
}

func (u *splitUser) start(t *testing.T) (*lab.Proxy, *lab.Client) {
	p := lab.StartProxy(t, u.YAML()+rig.AllProtocols)
	return p, rig.DialLMTP(t, p.AddrOf("lmtp"))
}

func TestAnIdlingClientIsNotifiedOfRelocatedMail(t *testing.T) {
	u := newSplitUser(t)
	p, mx := u.start(t)
	client, body := p.Login(t, u.name), lab.NewMessage("filed").Body
	client.OK("SELECT Archive")
	client.Run("C: a IDLE\nS: + ...")
	expectCodes(t, rig.Deliver(t, mx, body, u.name), "250")
	rig.ExpectDelivered(t, u.side.Login(t, u.name), "Archive", body)
	rig.ExpectDelivered(t, u.home.Login(t, u.name), "Archive")
	client.Run("S: * 1 EXISTS")
}

func TestAUserWithNoMailboxElsewhereCostsNoLogin(t *testing.T) {
	u := newSplitUser(t)
	other := lab.NewUser(t)
	rig.ActivateScript(t, u.home.Sieve, other, formatFileinto("Archive"))
	_, mx := u.start(t)
	countLogins := func() int { return strings.Count(u.home.Log()+u.side.Log(), "user=<"+other+">") }
	lab.WaitUntil(t, "the ManageSieve login is logged", func() bool { return countLogins() == 1 })
	expectCodes(t, rig.Deliver(t, mx, lab.NewMessage("plain").Body, other, other+"+tag", u.name), "250", "250", "250")
	lab.WaitUntil(t, "the relocation's login is logged", func() bool { return strings.Count(u.side.Log(), "user=<"+u.name+">") == 2 })
	if count := countLogins(); count != 1 {
		t.Errorf("the deliveries made %d logins, expected 0", count-1)
	}
}

func TestRelocationIsRetriedAfterAFailure(t *testing.T) {
	for name, inject := range map[string]func(*splitUser){
		"lost in the APPEND": func(u *splitUser) {
			u.sideRelay.Inject(lab.Fault{Direction: lab.ToServer, After: "Subject:", Action: lab.Reset})
		},
		"lost in the LIST": func(u *splitUser) {
			u.sideRelay.Inject(lab.Fault{Direction: lab.ToClient, After: "* LIST", Action: lab.Reset})
		},
		"lost in the EXPUNGE": func(u *splitUser) {
			u.homeRelay.Inject(lab.Fault{Direction: lab.ToServer, After: "UID EXPUN", Action: lab.Reset})
		},
	} {
		t.Run(name, func(t *testing.T) {
			u := newSplitUser(t)
			_, mx := u.start(t)
			inject(u)
			body, home := lab.NewMessage("delayed").Body, u.home.Login(t, u.name)
			expectCodes(t, rig.Deliver(t, mx, body, u.name), "250")
			lab.WaitUntil(t, "the staging mailbox is empty", func() bool { return strings.Contains(home.OK("STATUS Archive (MESSAGES)").Untagged[0], "MESSAGES 0") })
			rig.ExpectDelivered(t, u.side.Login(t, u.name), "Archive", body)
		})
	}
}

func TestTheNextDeliveryRelocatesABacklogButNotAnUnrecordedStaleCopy(t *testing.T) {
	u := newSplitUser(t)
	u.Routes["user/"+u.name+"/Old"] = "side"
	home, side, stale := u.home.Login(t, u.name), u.side.Login(t, u.name), lab.NewMessage("stale")
	home.Create("Archive", "Old")
	home.Append("Old", stale)
	side.Create("Old")
	backlog, next := lab.NewMessage("backlog").Body, lab.NewMessage("next").Body
	expectCodes(t, rig.Deliver(t, rig.DialLMTP(t, u.home.LMTP), backlog, u.name), "250")
	rig.ActivateScript(t, u.home.Sieve, u.name, formatFileinto("Old"))
	_, mx := u.start(t)
	expectCodes(t, rig.Deliver(t, mx, next, u.name), "250")
	rig.ExpectDelivered(t, side, "Archive", backlog)
	rig.ExpectDelivered(t, side, "Old", next)
	home.ExpectMessages("Old", stale)
}

func TestConcurrentProxiesRelocateEachMessageOnce(t *testing.T) {
	u := newSplitUser(t)
	_, first := u.start(t)
	_, second := u.start(t)
	var expected []string
	side := u.side.Login(t, u.name)
	for round := range 10 {
		for i, mx := range []*lab.Client{first, second} {
			expected = append(expected, fmt.Sprintf("Subject: %d.%d", round, i))
			mx.Run("C: MAIL FROM:<>\nC: RCPT TO:<" + u.name + ">\nC: DATA\nS: 250 ...\nS: 250 ...\nS: 354 ...")
			mx.Send(lab.NewMessage(fmt.Sprintf("%d.%d", round, i)).Body)
		}
		first.Send(".\r\n")
		second.Send(".\r\n")
		expectCodes(t, []string{first.Read(), second.Read()}, "250", "250")
		if count := len(side.Messages("Archive")); count != len(expected) { // A 250 follows the relocation.
			t.Fatalf("Archive has %d messages, expected %d", count, len(expected))
		}
	}
	var actual []string
	for _, m := range side.Messages("Archive") {
		actual = append(actual, comparedHeaders.FindAllString(m.Body, -1)[1])
	}
	if slices.Sort(actual); !slices.Equal(actual, expected) {
		t.Errorf("Archive has %q, expected %q", actual, expected)
	}
}

func TestAMessageThatIsExpungedBeforeItsMarkKeepsOneCopy(t *testing.T) {
	for name, expunge := range map[string]func(t *testing.T, u *splitUser, mx *lab.Client) (delivered []string){
		"by another proxy": func(t *testing.T, u *splitUser, mx *lab.Client) []string {
			body := lab.NewMessage("second").Body
			expectCodes(t, rig.Deliver(t, mx, body, u.name), "250")
			return []string{body}
		},
		"by a client of the home": func(t *testing.T, u *splitUser, _ *lab.Client) []string {
			home := u.home.Login(t, u.name)
			home.OK("SELECT Archive")
			home.OK(`STORE 1 +FLAGS (\Deleted)`)
			home.OK("EXPUNGE")
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			u := newSplitUser(t)
			_, first := u.start(t)
			_, second := u.start(t)
			mark := u.homeRelay.Inject(lab.Fault{Direction: lab.ToServer, After: "UNCHANGEDSINCE", Action: lab.Stall})
			body := lab.NewMessage("first").Body
			first.Run("C: MAIL FROM:<>\nC: RCPT TO:<" + u.name + ">\nC: DATA\nS: 250 ...\nS: 250 ...\nS: 354 ...")
			first.Send(body + ".\r\n")
			lab.WaitUntil(t, "the first proxy sends its mark", mark.Triggered)
			expected := append([]string{body}, expunge(t, u, second)...)
			mark.Resume()
			expectCodes(t, []string{first.Read()}, "250")
			rig.ExpectDelivered(t, u.side.Login(t, u.name), "Archive", expected...)
			rig.ExpectDelivered(t, u.home.Login(t, u.name), "Archive")
		})
	}
}

// Dovecot may accept the conditional STOREs of two proxies. The test is the second proxy, which marks just after the first.
func TestOfTwoAcceptedMarksOneKeepsItsCopy(t *testing.T) {
	for _, c := range []struct {
		name, keyword string
		keepsCopy     bool
	}{
		{"a lower mark", "$ImapproxyCopy0", true},
		{"a higher mark whose proxy expunges", "$ImapproxyCopy2", true},
		{"a higher mark whose proxy yields", "$ImapproxyCopy2", false},
	} {
		t.Run(c.name, func(t *testing.T) {
			u := newSplitUser(t)
			_, mx := u.start(t)
			home, side, body := u.home.Login(t, u.name), u.side.Login(t, u.name), lab.NewMessage("marked twice").Body
			reply := u.homeRelay.Inject(lab.Fault{Direction: lab.ToClient, After: "OK Store", Action: lab.Stall})
			mx.Run("C: MAIL FROM:<>\nC: RCPT TO:<" + u.name + ">\nC: DATA\nS: 250 ...\nS: 250 ...\nS: 354 ...")
			mx.Send(body + ".\r\n")
			lab.WaitUntil(t, "the home has accepted the proxy's mark", reply.Triggered)
			home.OK("SELECT Archive")
			home.OK("STORE 1 +FLAGS (" + c.keyword + ")")
			if c.keepsCopy {
				side.Append("Archive", side.Messages("Archive")[0])
			}
			reply.Resume()
			if c.keepsCopy {
				lab.WaitUntil(t, "the proxy waits for the expunge", func() bool { return strings.Count(u.homeRelay.Traffic(lab.ToServer), "NOOP") > 1 })
				home.OK(`STORE 1 +FLAGS (\Deleted)`)
				home.OK("EXPUNGE")
			}
			expectCodes(t, []string{mx.Read()}, "250")
			rig.ExpectDelivered(t, side, "Archive", body)
			rig.ExpectDelivered(t, u.home.Login(t, u.name), "Archive")
		})
	}
}

func TestMailThatTheDestinationRefusesIsKeptInInbox(t *testing.T) {
	u := newSplitUser(t)
	p, mx := u.start(t)
	u.side.Login(t, u.name).OK("SETACL Archive " + u.name + " lra")
	body := lab.NewMessage("refused").Body
	expectCodes(t, rig.Deliver(t, mx, body, u.name), "250")
	rig.ExpectDelivered(t, p.Login(t, u.name), "INBOX", body)
	rig.ExpectDelivered(t, u.home.Login(t, u.name), "Archive")
}

func TestMailThatCannotBeRelocatedWithoutAMasterLoginIsDeferred(t *testing.T) {
	u := newSplitUser(t)
	u.Backends["side"] = u.side.Entry()
	other, body := lab.NewUser(t), lab.NewMessage("deferred").Body
	p, mx := u.start(t)
	expectCodes(t, rig.Deliver(t, mx, body, u.name+"+Archive", u.name, other), "451", "451", "250")
	p.AwaitLog(t, "needs a master login")
	rig.ExpectDelivered(t, u.home.Login(t, other), "INBOX", body)
	rig.ExpectDelivered(t, u.home.Login(t, u.name), "INBOX")
	rig.ActivateScript(t, p.AddrOf("sieve"), u.name, "keep;\r\n")
	expectCodes(t, rig.Deliver(t, mx, body, u.name), "250")
}

func TestAStockHomeRunsTheScriptForADetail(t *testing.T) {
	u := newSplitUser(t)
	stock := lab.StartDovecot(t, lab.DovecotOptions{Endpoints: true, Extra: "lmtp_save_to_detail_mailbox = no"})
	u.Backends["home"] = rig.WithEndpoints(stock)
	p, mx := u.start(t)
	kept, filed := lab.NewMessage("kept").Body, lab.NewMessage("filed").Body
	expectCodes(t, rig.Deliver(t, mx, kept, u.name+"+Archive"), "250")
	rig.ActivateScript(t, p.AddrOf("sieve"), u.name, `require ["envelope", "subaddress", "fileinto"]; if envelope :detail "to" "Archive" { fileinto "Archive"; }`)
	expectCodes(t, rig.Deliver(t, mx, filed, u.name+"+Archive"), "250")
	rig.ExpectDelivered(t, p.Login(t, u.name), "INBOX", kept)
	rig.ExpectDelivered(t, p.Login(t, u.name), "Archive", filed)
}
