package safety

import (
	"io"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/lab"
)

// Time is what these tests are about, so their peers are slow on purpose.
const (
	// short is a deadline that must not pass by accident on a busy machine.
	short = "2s"
	// drip is the pause between the pieces of something that takes longer than short.
	drip, drips = 50 * time.Millisecond, 60
)

func TestAHandshakeThatNeverComesIsGivenUp(t *testing.T) {
	t.Parallel()
	secured, _ := tlsPair()
	for name, listener := range map[string]proxy.Listener{
		"implicit TLS": {TLS: secured, ImplicitTLS: true}, "STARTTLS": {TLS: secured}, "PROXY header": behindBalancer,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := start(t, setup{limits: "handshake_timeout: 100ms", listener: listener})
			conn := lab.Connect(t, r.addr)
			if name == "STARTTLS" {
				lab.NewClient(t, conn).OK("STARTTLS")
			}
			if said, err := io.ReadAll(conn); err != nil || len(said) > 0 {
				t.Errorf("got %q, %v", said, err)
			}
			r.expectHit(t, "handshake_timeout")
		})
	}
}

func TestAClientThatStopsInMidCommandIsDropped(t *testing.T) {
	t.Parallel()
	for _, part := range []string{"a SELE", "a SELECT {5+}\r\nIN", "a APPEND INBOX {100+}\r\nhalf"} {
		t.Run(part, func(t *testing.T) {
			t.Parallel()
			r := start(t, setup{limits: "stall_timeout: 200ms"})
			c := r.login(t)
			c.Send(part)
			expectEnd(t, c, "* BYE ...stalled↵")
			r.expectHit(t, "stall_timeout")
			expectAbsent(t, "what home was sent", r.home.Received(), "halfz LOGOUT")
		})
	}
}

func TestAClientThatNeverReadsIsDropped(t *testing.T) {
	t.Parallel()
	download := on("FETCH", func(c *lab.FakeConn) {
		for piece := "* 1 FETCH (BODY[] {1000000000}\r\n"; c.Send(piece); {
			piece = strings.Repeat("x", 64<<10)
		}
	})
	for name, requests := range map[string]string{"a download": "a FETCH 1 BODY[]\r\n", "commands without end": strings.Repeat("a CAPABILITY\r\n", 1000)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := start(t, setup{limits: "stall_timeout: 200ms", home: download, options: func(o *proxy.Options) { o.Logger = nil }})
			c := r.selected(t)
			for err := error(nil); err == nil; {
				_, err = io.WriteString(c.Conn(), requests)
			}
			r.expectHit(t, "stall_timeout")
		})
	}
}

func TestSlowWorkIsNotCutOff(t *testing.T) {
	lab.SkipIfShort(t)
	t.Parallel()
	const limits = "stall_timeout: " + short + ", backend_timeout: " + short + ", connect_timeout: " + short + ", login_timeout: " + short
	piece := strings.Repeat("x", 4000)
	message := strings.Repeat(piece, drips)
	slow := lab.Script{On: map[string]lab.Handler{
		"SEARCH": func(c *lab.FakeConn) {
			time.Sleep(drip * drips)
			c.Respond("* SEARCH 1", "$tag OK done")
		},
		"FETCH": func(c *lab.FakeConn) {
			c.Send("* 1 FETCH (BODY[] {240000}\r\n")
			for range drips {
				time.Sleep(drip)
				c.Send(piece)
			}
			c.Respond(")", "$tag OK done")
		},
		"UID FETCH": func(c *lab.FakeConn) { // More than the sockets can buffer.
			c.Send("* 1 FETCH (BODY[] {24000000}\r\n")
			for range 100 {
				c.Send(message)
			}
			c.Respond(")", "$tag OK done")
		},
	}}
	together(t, map[string]func(*testing.T, *lab.Client){
		"a silent SEARCH": func(t *testing.T, c *lab.Client) {
			c.Run("C: a SEARCH ALL\nC: b STATUS Side (MESSAGES)\nS: * SEARCH 1\nS: a OK ...\nS: b OK ...")
		},
		"a backend that sends slowly": func(t *testing.T, c *lab.Client) {
			if !strings.Contains(c.OK("FETCH 1 BODY[]").String(), message) {
				t.Error("the message is not whole")
			}
		},
		"a client that sends slowly": func(t *testing.T, c *lab.Client) {
			c.Run("C: a APPEND INBOX {240000}\nS: + ...")
			for range drips {
				time.Sleep(drip)
				c.Send(piece)
			}
			c.Send("\r\n")
			c.Run("S: a OK ...")
		},
		"a client that reads slowly": func(t *testing.T, c *lab.Client) {
			c.Send("a UID FETCH 1 BODY[]\r\n")
			_, err := io.CopyN(io.Discard, c.Conn(), int64(len("* 1 FETCH (BODY[] {24000000}\r\n")))
			for i := 0; i < drips && err == nil; i++ {
				time.Sleep(drip)
				_, err = io.CopyN(io.Discard, c.Conn(), int64(100*len(piece)))
			}
			noError(t, err)
			c.Run("S: )\nS: a OK ...")
		},
	}, func(t *testing.T, work func(*testing.T, *lab.Client)) {
		r := start(t, setup{limits: limits, home: slow})
		work(t, r.selected(t))
		if n := r.metric("limit_hits_total", ""); n != 0 {
			t.Errorf("%v limits were hit", n)
		}
	})
}

func TestAutologoutIsNoSoonerThanHalfAnHour(t *testing.T) {
	t.Parallel()
	l := limits.Default()
	noError(t, l.Check())
	if l.Autologout = 30*time.Minute - time.Second; l.Check() == nil {
		t.Error("a shorter time was accepted")
	}
}

func TestAnUnusedSideConnectionIsClosedAndOpenedAgain(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "side_idle_timeout: 50ms"})
	c := r.selected(t)
	c.OK("STATUS Side (MESSAGES)")
	r.expectHit(t, "side_idle_timeout")
	lab.WaitUntil(t, "it to close", func() bool { return r.side.Open() == 0 })
	c.OK("STATUS Side (MESSAGES)")
	c.OK("FETCH 1 FLAGS")
}

func TestNoSpellingOfAMailboxSlipsPastAHold(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "hold_timeout: 20ms", cluster: func(c *lab.Cluster) { c.Settings = "{login: {default_domain: example.org}}" }})
	owner, other := r.selected(t), r.dial(t)
	other.Login("bob", lab.Password)
	key, err := routing.ParseKey("user/alice")
	noError(t, err)
	held := *r.cluster
	held.Holds = []routing.Hold{{ID: "move", Root: key.Name()}}
	r.SetTable(routing.New(&held))
	before := r.home.Received() + r.side.Received()

	for c, names := range map[*lab.Client][]string{
		owner: {"INBOX", "inbox", "InBoX", "INBOX/", "INBOX/x", "Side", "Side/", "Side//x", "&AFM-ide", "x/../Side", "./Side", "/Side", "Other Users/alice", "~alice/Side"},
		other: {"Other Users/alice", "Other Users/ALICE/Side", "Other Users/alice@example.org", "Other Users/alice@Example.ORG/Side", "Other Users/alice/INBOX", "Other Users//alice", "Other Users/&AGE-lice"},
	} {
		for _, name := range names {
			for _, command := range []string{"CREATE ?", "DELETE ?", "APPEND ? {1+}\r\nx", "SETACL ? bob lr", "RENAME ? Elsewhere", "SUBSCRIBE ?"} {
				expectReply(t, c, strings.Replace(command, "?", lab.Quote(name), 1), "NO ...")
			}
		}
	}
	for _, command := range []string{`STORE 1 +FLAGS (\Deleted)`, "EXPUNGE", "COPY 1 Side", "CLOSE"} {
		expectReply(t, owner, command, "NO [UNAVAILABLE] ...")
	}
	expectReply(t, r.dial(t), "LOGIN Alice@example.org pass", "NO [UNAVAILABLE] ...")
	r.expectHit(t, "hold_timeout")
	if after := r.home.Received() + r.side.Received(); after != before {
		t.Errorf("the backends were sent %q", strings.TrimPrefix(after, before))
	}
}
