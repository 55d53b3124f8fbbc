package invisible

import (
	"fmt"
	"os"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// The mover is killed at each step in turn, while the source goes on changing.
func TestAMoveThatIsKilledAtEachStepKeepsEveryUID(t *testing.T) {
	forPairs(t, func(t *testing.T, m move) {
		relay := lab.StartRelay(t, m.to.Addr)
		m.Put("backends/new", relay.Entry("master: cluster", m.to.Control()))
		offline, p := age(t, m.onOld()), m.StartProxy("one")
		c := rig.NewMirror(t, p.Login(t, m.User), "INBOX")
		c.OK(`SETMETADATA INBOX (/private/comment "kept")`)
		steps := []lab.Fault{
			{Direction: lab.ToServer, After: "UNSELECT"},                  // before a reset
			{Direction: lab.ToServer, After: "Subject: INBOX", Bytes: 10}, // within an APPEND
			{Direction: lab.ToClient, After: "APPENDUID"},                 // before the journal has the copies
			{Direction: lab.ToServer, After: "UID EXPUNGE"},               // with fillers left
			{Direction: lab.ToClient, After: "BODY[]"},                    // while it reads back
			{Direction: lab.ToServer, After: "CREATE"},                    // between mailboxes
			{Direction: lab.ToClient, After: "APPENDUID"},                 // and the journal is lost
			{Direction: lab.ToServer, After: "SETMETADATA"},               // within the hold
		}
		for i, step := range steps {
			c.OK("APPEND INBOX " + lab.Literal(lab.NewMessage(fmt.Sprint("INBOX ", i)).Body))
			c.OK("APPEND INBOX (\\Deleted) " + lab.Literal(lab.NewMessage("gap").Body))
			c.OK("EXPUNGE")
			step.Action = lab.Stall

			trap, mover := relay.Inject(step), lab.Start(t, m.MoveCommand("", "--keep-uids"))
			lab.WaitUntil(t, "the step "+step.After, func() bool { return trap.Triggered() || mover.Exited() })
			if mover.Kill(); !trap.Triggered() {
				t.Fatalf("the move never came to %s:\n%s", step.After, mover.Log())
			}
			relay.CutAll()
			if i == len(steps)-2 {

				rig.NoError(t, os.RemoveAll(m.Dir+"/state/moves"))
				m.Remove("moves") // The reservation would take its time to lapse.
			}
		}
		m.Remove("holds")
		moveAndCompare(t, m, m.from, m.to, "new", offline)
		c.ExpectAs(m.onNew(), "INBOX")
	})
}

func TestAProxyThatIsKilledInAHoldLosesNothing(t *testing.T) {
	t.Parallel()
	m := newMove(t, lab.SharedConsul(t), lab.Shared(t, lab.DefaultDebian().Cyrus()), lab.Shared(t, lab.DefaultDebian().Dovecot()))
	offline, victim := age(t, m.onOld()), m.StartProxy("victim")
	c, answered := victim.Login(t, m.User), lab.NewMessage("answered")
	c.Append("INBOX", answered)
	before := cacheOf(t, c, "INBOX")
	_, finish := m.PauseMove("--keep-uids")
	m.AwaitConfirmed(1)
	c.Send("a APPEND INBOX {4+}\r\nwait\r\n")
	victim.Kill()
	finish(0)
	expectKept(t, before, m.StartProxy("victim").Login(t, m.User), "INBOX")
	expectResync(t, offline["INBOX"], m.to, m.User, "INBOX")
}
