package invisible

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func awaitHandovers(t *testing.T, p *lab.Proxy, n int) {
	t.Helper()
	lab.WaitUntil(t, "the hand-overs", func() bool {
		if ended := p.Metric(t, `imapproxy_handovers_total{result="ended"}`); ended > 0 {
			t.Fatalf("%v sessions were ended", ended)
		}
		return p.Metric(t, `imapproxy_handovers_total{result="ok"}`) >= float64(n)
	})
}

func TestSessionsGoOnAtTheDestination(t *testing.T) {
	forPairs(t, func(t *testing.T, m move) {
		fill(m.onOld(), "INBOX", 5)
		p := m.StartProxy("one")
		login := func() *lab.Client { return p.Login(t, m.User) }
		resyncing := login()
		resyncing.OK("ENABLE QRESYNC")
		quiet, vanishing := rig.NewMirror(t, login(), "INBOX"), rig.NewMirror(t, resyncing, "INBOX")
		idler, storer, unselected, homeIdler := rig.NewMirror(t, login(), "INBOX"), rig.NewMirror(t, login(), "INBOX"), login(), login()
		idler.Run("C: a IDLE\nS: ...\nS: + ...")
		homeIdler.Run("C: a IDLE\nS: + ...")
		writer := m.onOld() // The quiet sessions have not heard of this.
		expunge(writer, "INBOX", "2,5")
		writer.OK("SELECT INBOX")
		writer.OK(`UID STORE 3 +FLAGS (\Flagged)`)

		_, finish := m.PauseMove("--keep-uids")
		m.AwaitConfirmed(1)
		storer.Send("a STORE 4 +FLAGS (\\Answered)\r\n")
		finish(0)
		awaitHandovers(t, p, 6)
		for response := storer.Read(); !strings.HasPrefix(response, "a OK"); response = storer.Read() {
			if storer.ApplyResponse(response) || !strings.HasPrefix(response, "*") {
				t.Fatalf("STORE got %s", response)
			}
		}
		unselected.Append("INBOX", lab.NewMessage("after"))
		for len(idler.Messages) != 4 {
			idler.ApplyResponse(idler.Read())
		}
		idler.Send("DONE\r\n")
		for response := idler.Read(); !strings.HasPrefix(response, "a OK"); response = idler.Read() {
			idler.ApplyResponse(response)
		}
		homeIdler.Run("C: DONE\nS: ...\nS: a OK ...")

		for _, c := range []*rig.Mirror{quiet, vanishing} { // These still count the messages 2 and 5.
			c.OK("FETCH 1 (UID)") // Dovecot shows another session's STORE only after a command.
			for command, want := range map[string]string{
				"FETCH 3:4 (UID)":                "...* 3 FETCH (...UID 3...* 4 FETCH (...UID 4...",
				"SEARCH OR 2 4:5 ANSWERED":       "...* SEARCH 4\n...",
				"SEARCH NOT 2 FLAGGED":           "...* SEARCH 3\n...",
				"SEARCH RETURN (ALL) 1:4":        "...ALL 1,3:4\n...",
				"SORT (REVERSE ARRIVAL) UTF-8 4": "...* SORT 4\n...",
				"FETCH 2 (FLAGS)":                "...OK [EXPUNGEISSUED]...",
			} {
				if got := c.OK(command).String(); !lab.Match(want, got) {
					t.Errorf("%s:\n%s", command, got)
				}
			}
		}
		if got := vanishing.OK(`STORE 4 (UNCHANGEDSINCE 1) +FLAGS (\Draft)`); !strings.HasPrefix(got.Text, "[MODIFIED 4]") {
			t.Errorf("a conditional STORE: %s", got)
		}
		if got := vanishing.Do("COPY 1:2 INBOX"); got.Status != "NO" || len(vanishing.Messages) != 4 {
			t.Errorf("a COPY of a message that is gone: %s", got)
		}
		if got := quiet.OK("COPY 4 INBOX"); !lab.Match("[COPYUID ... 4 7]...", got.Text) {
			t.Errorf("a COPY: %s", got)
		}
		for _, c := range []*rig.Mirror{quiet, vanishing, idler, storer} {
			c.ExpectAs(m.onNew(), "INBOX")
		}
		if got, want := quiet.String(), `1() 3(\Flagged) 4(\Answered) 6() 7(\Answered)`; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	})
}

func TestASavedSearchGoesWithTheSession(t *testing.T) {
	t.Parallel()
	destination := map[lab.Debian]lab.Kind{lab.Debian12: lab.Dovecot23b, lab.Debian13: lab.Cyrus310}[lab.DefaultDebian()] // Cyrus 3.6 lacks SEARCHRES.
	m := newMove(t, lab.SharedConsul(t), lab.Shared(t, lab.Dovecot23), lab.Shared(t, destination))
	fill(m.onOld(), "INBOX", 4)
	p := m.StartProxy("one")
	saver, updated := p.Login(t, m.User), p.Login(t, m.User)
	saver.OK("SELECT INBOX")
	saver.OK("SEARCH RETURN (SAVE) 2,4")
	updated.OK("SELECT INBOX")
	updated.OK("SEARCH RETURN (UPDATE) ALL")
	m.keepingUIDs("new")
	rig.ExpectBye(t, updated, rig.MovedByeText) // Nothing else would tell it that the updates have stopped.
	saver.Run("C: a UID SEARCH $\nS: ...\nS: * SEARCH 2 4\nS: a OK ...")
}

// Mail that is delivered past the proxy during a hold gets its UID only from the sweep.
func TestNoClientHearsOfMailThatArrivesDuringAHold(t *testing.T) {
	t.Parallel()
	m := newMove(t, lab.SharedConsul(t), lab.Shared(t, lab.Cyrus36), lab.Shared(t, lab.Dovecot23))
	fill(m.onOld(), "INBOX", 1)
	p := m.StartProxy("one")
	c := rig.NewMirror(t, p.Login(t, m.User), "INBOX")
	for round, ending := range []func(*lab.Process, func(int)){
		func(mover *lab.Process, finish func(int)) {
			mover.Signal(t, os.Interrupt)
			mover.Wait(t)
			m.Remove("proxies/slow")
		},
		func(_ *lab.Process, finish func(int)) { finish(0) },
	} {
		c.Run("C: a IDLE\nS: + ...")
		mover, finish := m.PauseMove()
		m.AwaitConfirmed(1)
		fill(m.onOld(), "INBOX", 1)
		c.Send("DONE\r\n")
		for response := c.Read(); !strings.HasPrefix(response, "a OK"); response = c.Read() {
			if c.ApplyResponse(response); len(c.Messages) > round+1 {
				t.Fatalf("the client has heard: %s", response)
			}
		}
		ending(mover, finish)
		c.ExpectAs(p.Login(t, m.User), "INBOX")
	}
	if got := c.String(); got != "1() 2() 3()" {
		t.Errorf("got %s", got)
	}
}

func TestAnotherMailboxWithTheSameUIDVALIDITYEndsTheSession(t *testing.T) {
	t.Parallel()
	m := newMove(t, lab.SharedConsul(t), lab.Shared(t, lab.Dovecot23), lab.Shared(t, lab.Dovecot23b))
	for _, s := range []*lab.Server{m.from, m.to} {
		s.Login(t, m.User).Create("Empty")
		for _, mailbox := range []string{"INBOX", "Empty"} {
			lab.Run(t, s.Tool("doveadm", "mailbox", "update", "-u", m.User, "--uid-validity", "77", mailbox))
		}
		fill(s.Login(t, m.User), "INBOX", 1)
	}
	p := m.StartProxy("one")
	inbox, empty, unselected := p.Login(t, m.User), p.Login(t, m.User), p.Login(t, m.User)
	inbox.OK("SELECT INBOX")
	empty.OK("SELECT Empty")
	m.Put("routes/default", "new")
	rig.ExpectBye(t, inbox, rig.MovedByeText)
	rig.ExpectBye(t, empty, rig.MovedByeText)
	rig.ExpectAppendReaches(t, unselected, m.to, "After")
}

// work does one thing that a client might, by message number.
func work(t *testing.T, c *rig.Mirror, random *rand.Rand) {
	t.Helper()
	c.FetchUnknown()
	if len(c.Messages) < 4 {
		c.OK("APPEND INBOX " + lab.Literal(lab.NewMessage(fmt.Sprint(random.Int())).Body))
		c.OK("NOOP")
		return
	}
	n := 1 + random.IntN(len(c.Messages))
	flag := []string{`\Seen`, `\Flagged`, `\Answered`, "$Work"}[random.IntN(4)]
	command := []string{
		fmt.Sprintf("FETCH %d (UID BODY.PEEK[])", n),
		fmt.Sprintf("FETCH %d:* (UID)", n),
		fmt.Sprintf("STORE %d +FLAGS (%s)", n, flag),
		fmt.Sprintf("STORE %d -FLAGS (%s)", n, flag),
		fmt.Sprintf("SEARCH %d", n),
		fmt.Sprintf("UID STORE %d +FLAGS (\\Deleted)", c.Messages[n-1].UID),
		"EXPUNGE",
		"APPEND INBOX " + lab.Literal(lab.NewMessage(fmt.Sprint(random.Int())).Body),
	}[random.IntN(8)]
	reply := c.Do(command)
	// A server may refuse to work on a message that the other client has expunged.
	if reply.Status == "BAD" || reply.Status == "NO" && (strings.HasPrefix(command, "APPEND") || strings.Contains(reply.Text, "UNAVAILABLE")) {
		t.Fatalf("%s: %s", command, reply)
	}
	for _, response := range reply.Untagged {
		if found, ok := strings.CutPrefix(response, "* SEARCH "); ok && found != fmt.Sprint(n) {
			t.Fatalf("%s: %s", command, response)
		}
	}
}

func TestTwoClientsStayRightThroughMovesBackAndForth(t *testing.T) {
	lab.Slow(t)
	forPairs(t, func(t *testing.T, m move) {
		fill(m.onOld(), "INBOX", 10)
		one, two := m.StartProxy("one"), m.StartProxy("two")
		resyncing := two.Login(t, m.User)
		resyncing.OK("ENABLE QRESYNC")
		clients := []*rig.Mirror{rig.NewMirror(t, one.Login(t, m.User), "INBOX"), rig.NewMirror(t, resyncing, "INBOX")}
		random, moves := rand.New(rand.NewPCG(1, 2)), 4
		if lab.IsFullRun() {
			moves = 10
		}
		for i := range moves {
			backend, server := []string{"new", "old"}[i%2], []*lab.Server{m.to, m.from}[i%2]
			mover := lab.Start(t, lab.Imapproxy(t, "move", "--keep-uids", "user/"+m.User, backend, "--config", m.Config))
			for !mover.Exited() {
				work(t, clients[random.IntN(2)], random)
			}
			if code := mover.Wait(t); code != 0 {
				t.Fatalf("move %d: exit %d\n%s", i+1, code, mover.Log())
			}
			for _, c := range clients {
				c.ExpectAs(server.Login(t, m.User), "INBOX")
			}
		}
	})
}

func TestADrainHandsSessionsOverAFewAtATime(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	const users = 12
	first := lab.StartDovecot(t, lab.DovecotOptions{Format: "sdbox"})
	second := lab.StartDovecot(t, lab.DovecotOptions{Format: "sdbox", StorageOf: first})
	c := rig.NewLiveCluster(t, lab.SharedConsul(t), map[string]string{"old": first.Addr, "new": second.Addr})
	c.Put("routes/default", "{backends: [old, new], replicated: true}")
	p := c.StartProxy("one")
	var clients []*rig.Mirror
	for range users {
		client := p.Login(t, lab.NewUser(t))
		fill(client, "INBOX", 2)
		clients = append(clients, rig.NewMirror(t, client, "INBOX"))
	}

	slow := lab.Start(t, lab.Imapproxy(t, "backend", "drain", "old", "--over", "24h", "--config", c.Config))
	lab.WaitUntil(t, "the first step", func() bool { return strings.Contains(c.Expect("backend list", 0, "..."), "handed-over:1%") })
	slow.Kill()
	if n := p.Metric(t, `imapproxy_handovers_total{result="ok"}`); n > users/2 {
		t.Errorf("%v sessions have left at the first step", n)
	}
	c.Expect("backend drain old --over 1s", 0, "...100%. old is draining...")
	awaitHandovers(t, p, users)
	first.Kill()
	for _, client := range clients {
		client.OK(`STORE 2 +FLAGS (\Seen)`)
		client.ExpectAs(second.Login(t, client.Get("user")), "INBOX")
	}
	c.Expect("backend undrain old --over 500ms", 0, "...: 0%. old takes new sessions again.")
}
