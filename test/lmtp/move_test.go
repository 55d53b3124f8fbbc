package lmtp

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func newMovingUser(t *testing.T) (c *rig.LiveCluster, from, to *lab.Server) {
	t.Parallel()
	from, to = lab.Shared(t, lab.DovecotEndpoints1), lab.Shared(t, lab.CyrusEndpoints)
	return rig.NewLiveClusterWithEndpoints(t, from, to), from, to
}

func TestPostfixDeliversEachMessageOnceWhileTheUserMovesBackAndForth(t *testing.T) {
	lab.Slow(t)
	c, _, _ := newMovingUser(t)
	c.Put("settings", "{login: {default_domain: example.org}}")
	p := c.StartProxy("proxy", rig.AllProtocols)
	postfix := lab.StartPostfix(t, "virtual_mailbox_domains = example.org\nvirtual_transport = lmtp:inet:"+p.AddrOf("lmtp"))

	var (
		sender errgroup.Group
		sent   atomic.Int64
		done   atomic.Bool
	)
	delivered := func() int64 { return int64(strings.Count(postfix.Log(), "status=sent")) }
	defer done.Store(true)
	sender.Go(func() error {
		for ; !done.Load() && sent.Load() < 2000; sent.Add(1) {
			if err := postfix.Send(lab.NewMessage(fmt.Sprint("number ", sent.Load())).Body, c.User+"@example.org"); err != nil {
				return err
			}
			// The queue stays short, so that the mail comes evenly.
			lab.WaitUntil(t, "Postfix keeps up", func() bool { return done.Load() || sent.Load()-delivered() < 3 })
		}
		return nil
	})
	for _, backend := range []string{"new", "old", "new", "old"} {
		before := delivered()
		lab.WaitUntil(t, "more mail arrives", func() bool { return delivered() >= before+5 })
		c.Expect("move user/"+c.User+" "+backend+" --accept-loss=uidls", 0, "Moved ... Late arrivals swept from ...: 0. ...")
	}
	done.Store(true)
	rig.NoError(t, sender.Wait())
	lab.WaitUntil(t, "the queue is empty", func() bool { return delivered() == sent.Load() })

	copies := map[string]int{}
	for _, m := range p.Login(t, c.User).Messages("INBOX") {
		_, number, _ := strings.Cut(m.Body, "This is about number ")
		copies[number]++
	}
	for n := range sent.Load() {
		if got := copies[fmt.Sprint(n, ".\r\n")]; got != 1 {
			t.Errorf("message %d of %d is there %d times", n, sent.Load(), got)
		}
	}
	c.Expect("audit user/"+c.User, 0, "...")
}

func TestADeliveryThatAMoveOvertakesGoesToTheNewHome(t *testing.T) {
	c, from, to := newMovingUser(t)
	mx, body := rig.DialLMTP(t, c.StartProxy("proxy", rig.AllProtocols).AddrOf("lmtp")), lab.NewMessage("overtaken").Body
	mx.Run("C: MAIL FROM:<>\nC: RCPT TO:<" + c.User + ">\nS: 250 ...\nS: 250 ...")
	_, finish := c.PauseMove("--accept-loss=uidls")
	c.AwaitConfirmed(1)
	mx.Send("DATA\r\n")
	finish(0)
	mx.Run("S: 354 ...")
	mx.Send(body + ".\r\n")
	mx.Run("S: 250 ...")
	rig.ExpectDelivered(t, to.Login(t, c.User), "INBOX", body)
	rig.ExpectDelivered(t, from.Login(t, c.User), "INBOX")
}

func TestAMoveWaitsForAMessageThatIsUnderWay(t *testing.T) {
	c, _, to := newMovingUser(t)
	mx, body := rig.DialLMTP(t, c.StartProxy("proxy", rig.AllProtocols).AddrOf("lmtp")), lab.NewMessage("slow").Body
	mx.Run("C: MAIL FROM:<>\nC: RCPT TO:<" + c.User + ">\nC: DATA\nS: 250 ...\nS: 250 ...\nS: 354 ...")
	mx.Send(body)
	c.Move("", 1, "...The route is unchanged...", "--confirm-timeout=1s")
	mx.Run("C: .\nS: 250 ...")
	c.Move("", 0, "Moved ... Late arrivals swept from old: 0. ...", "--accept-loss=uidls")
	rig.ExpectDelivered(t, to.Login(t, c.User), "INBOX", body)
}

func TestAHoldThatLastsDefersOnlyItsOwnUser(t *testing.T) {
	c, from, _ := newMovingUser(t)
	mx, other := rig.DialLMTP(t, c.StartProxy("proxy", rig.AllProtocols, "limits: {hold_timeout: 200ms}\n").AddrOf("lmtp")), lab.NewUser(t)
	_, finish := c.PauseMove("--accept-loss=uidls")
	c.AwaitConfirmed(1)
	expectCodes(t, rig.Deliver(t, mx, lab.NewMessage("held").Body, c.User, other), "451", "250")
	finish(0)
	rig.ExpectDelivered(t, from.Login(t, c.User), "INBOX")
}
