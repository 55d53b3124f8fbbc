package move

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func moveMakesClientsWait(t *testing.T, consul *lab.Consul) {
	m, message := cyrusToDovecot(t, consul), lab.NewMessage("old")
	m.old.Append("INBOX", message)
	one, two := m.StartProxy("one"), m.StartProxy("two")
	appender, storer, idler := one.Login(t, m.User), two.Login(t, m.User), two.Login(t, m.User)
	for _, c := range []*lab.Client{appender, storer, idler} {
		c.OK("SELECT INBOX")
	}
	idler.Run("C: a IDLE\nS: + ...")

	_, finish := m.PauseMove()
	m.AwaitConfirmed(2)
	waiting := lab.NewMessage("waiting")
	appender.Send(fmt.Sprintf("a APPEND INBOX \"03-Feb-2020 04:05:06 +0000\" {%d+}\r\n%s\r\n", len(waiting.Body), waiting.Body))
	storer.Send("a STORE 1 +FLAGS (\\Deleted)\r\n")
	newcomer := lab.Dial(t, one.Addr)
	newcomer.Send("a LOGIN " + m.User + " pass\r\n")
	one.Login(t, lab.NewUser(t)).OK("SELECT INBOX") // Others do not wait.
	finish(0)

	appender.Run("S: ...\nS: a OK ...")
	newcomer.Run("S: a OK ...")
	for _, c := range []*lab.Client{appender, storer, idler} {
		rig.ExpectBye(t, c, rig.MovedByeText)
	}
	// The STORE named a message by a number that held only on the source.
	newcomer.ExpectMessages("INBOX", message, waiting)
	m.new.ExpectMessages("INBOX", message, waiting)
	m.old.ExpectMessages("INBOX", message)
}

func moveWaitsForCommandUnderWay(t *testing.T, consul *lab.Consul) {
	m, message, friend := cyrusToDovecot(t, consul), lab.NewMessage("slow"), lab.NewUser(t)
	m.old.Create("Drop")
	m.old.OK("SETACL Drop " + friend + " lrsi")
	c := m.StartProxy("busy").Login(t, friend)
	c.Send(fmt.Sprintf("a APPEND \"Other Users/%s/Drop\" \"03-Feb-2020 04:05:06 +0000\" {%d}\r\n", m.User, len(message.Body)))
	c.Run("S: + ...")
	c.Send(message.Body[:20])
	m.Move("", 1, "...no confirmation from busy...", "--confirm-timeout=500ms")

	_, finish := m.PauseMove()
	c.Send(message.Body[20:] + "\r\n")
	c.Run("S: a OK ...")
	finish(0)
	m.new.ExpectMessages("Drop", message)
	lab.WaitUntil(t, "the friend to follow the mailbox", func() bool { return c.Do(`STATUS "Other Users/`+m.User+`/Drop" (MESSAGES)`).Status == "OK" })
}

func moveGivesUpOnCutOffProxy(t *testing.T, consul *lab.Consul) {
	m, relay := cyrusToDovecot(t, consul), lab.StartRelay(t, consul.Addr)
	reached, unreached := m.StartProxy("reached").Login(t, m.User), lab.StartProxy(t, m.Section(relay.Addr, "unreached")).Login(t, m.User)
	rig.Disconnect(relay)
	m.Move("", 1, "...no confirmation from unreached (process ...The route is unchanged...", "--confirm-timeout=2s")
	first, second := lab.NewMessage("first"), lab.NewMessage("second")
	reached.Append("INBOX", first)
	unreached.Append("INBOX", second)
	relay.Refuse(false)
	m.Move("", 0, "Moved ...Proxies that have confirmed: 2...")
	m.new.ExpectMessages("INBOX", first, second)
}

func moveIsHeldByProxyCutOffLater(t *testing.T, consul *lab.Consul) {
	m, relay := cyrusToDovecot(t, consul), lab.StartRelay(t, consul.Addr)
	proxy := lab.StartProxy(t, m.Section(relay.Addr, "cut")+"limits: {hold_timeout: 100ms}")
	c := proxy.Login(t, m.User)
	_, finish := m.PauseMove()
	m.AwaitConfirmed(1)
	rig.Disconnect(relay)
	finish(0)
	c.Run("C: a CREATE Stale\nS: a NO [UNAVAILABLE] ...")
	lab.Dial(t, proxy.Addr).Run("C: a LOGIN " + m.User + " pass\nS: a NO [UNAVAILABLE] ...")
	expectVisibleMailboxes(t, m.old, "INBOX")
	relay.Refuse(false)
	lab.WaitUntil(t, "the session to follow", func() bool { return c.Do("CREATE Fresh").Status == "OK" })
	rig.ExpectMailboxes(t, m.new, "LIST", "Fresh", "INBOX")
}

func moveDoesNotSwitchAfterLapse(t *testing.T, consul *lab.Consul) {
	m := cyrusToDovecot(t, consul)
	// The copier runs after every proxy has confirmed, and stays until it is told.
	mover := lab.Start(t, m.MoveCommand("", "--with",
		fmt.Sprintf(`echo "in $IMAPPROXY_PHASE"; until test $IMAPPROXY_PHASE = copy -o -e %s/go; do sleep 0.02; done`, m.Dir)))
	mover.AwaitLog(t, "in final")
	key := rig.FromJSON[[]string](t, consul.API(t, "GET", "/v1/kv/"+m.User+"/holds/?keys", ""))[0]
	consul.API(t, "PUT", "/v1/session/destroy/"+key[strings.LastIndexByte(key, '/')+1:], "")
	lab.WriteFile(t, m.Dir, "go", "")
	if code := mover.Wait(t); code != 1 || !lab.Match("...the hold has lapsed...", mover.Log()) {
		t.Errorf("exit %d: %s", code, mover.Log())
	}
	m.ExpectRoute("old")
}
