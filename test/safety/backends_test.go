package safety

import (
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"

	"github.com/imapproxy/imapproxy/test/lab"
)

// A fault is what a backend does in place of an answer.
type fault struct {
	strike lab.Handler
	limit  string // the one that ends it, if any does
}

func endless(start string) lab.Handler {
	return func(c *lab.FakeConn) {
		for piece := start; c.Send(piece); {
			piece = strings.Repeat("x", 16<<10)
		}
	}
}

func faults() map[string]fault {
	return map[string]fault{
		"closed":               {strike: (*lab.FakeConn).Close},
		"reset":                {strike: (*lab.FakeConn).Reset},
		"hung":                 {(*lab.FakeConn).Hang, "backend_timeout"},
		"hung in mid-line":     {func(c *lab.FakeConn) { c.Send("* OK half"); c.Hang() }, "backend_timeout"},
		"garbage":              {strike: lab.Respond("\x00\xff\xfe garbage")},
		"another protocol":     {strike: lab.Respond("HTTP/1.1 400 Bad Request")},
		"an empty line":        {strike: lab.Respond("")},
		"a wrong tag":          {strike: lab.Respond("wrong OK done")},
		"a wrong status":       {strike: lab.Respond("$tag MAYBE done")},
		"BYE":                  {strike: lab.Respond("* BYE going away")},
		"an untagged BAD":      {lab.Respond("* BAD what was that?"), "backend_timeout"},
		"an endless text":      {endless("* OK "), "held_response"},
		"an endless data line": {endless("* XDATA "), "response_line"},
		"an impossible size":   {strike: lab.Respond("* XDATA {99999999999999999999}")},
		"reset in mid-literal": {strike: func(c *lab.FakeConn) { c.Send("* XDATA {100}\r\nhalf"); c.Reset() }},
	}
}

// hangs reports whether only a deadline can end the fault.
func (f fault) hangs() bool { return f.limit == "backend_timeout" }

// A scene is a place for a fault to strike, and what the client must then see.
type scene struct {
	onSide  bool
	command string // as the backend sees it; empty for its greeting
	play    func(*testing.T, *rig, func())
}

// busy returns a session that has worked without a pause, which makes the proxy
// read its sockets in another way.
func (r *rig) busy(t *testing.T, selected string) *lab.Client {
	c := r.login(t)
	c.OK("SELECT " + selected)
	for range 12 {
		c.OK("CHECK")
	}
	return c
}

// unavailable plays a command that must fail alone, and work at the next try.
func unavailable(selected, command string) func(*testing.T, *rig, func()) {
	return func(t *testing.T, r *rig, arm func()) {
		c := r.busy(t, selected)
		arm()
		expectReply(t, c, command, "NO [UNAVAILABLE] ...")
		c.OK("FETCH 1 FLAGS")
		c.OK(command)
	}
}

func failedLogin(t *testing.T, r *rig, arm func()) {
	c := r.dial(t)
	arm()
	expectReply(t, c, "LOGIN alice pass", "NO [UNAVAILABLE] ...")
	c.Login("alice", lab.Password)
}

// lost plays a command whose backend takes the session with it.
func lost(selected, command string) func(*testing.T, *rig, func()) {
	return func(t *testing.T, r *rig, arm func()) {
		c := r.busy(t, selected)
		arm()
		c.Send("a " + command + "\r\n")
		rest := c.ReadToEnd()
		if strings.Contains(rest, "* XDATA") {
			expectAbsent(t, "a torn response", rest, "BYE", "a NO")
		} else if !strings.Contains(rest, "* BYE [UNAVAILABLE] ") {
			t.Errorf("the session ended with %.200q", rest)
		}
		expectAbsent(t, "the reply", rest, "a OK", "wrong", "garbage", "HTTP")
	}
}

// The test is not parallel, so that nothing else opens a socket or starts a goroutine.
func TestAFailingBackendCostsWhatItMustAndLeavesNothing(t *testing.T) {
	lab.SkipIfShort(t)
	// The runtime opens its poller on first use, and Serve its spare descriptor
	// before it greets anyone.
	start(t, setup{}).dial(t).OK("LOGOUT")
	goroutines, descriptors := goleak.IgnoreCurrent(), countDescriptors()
	hanging := map[string]func(*testing.T){}
	for place, s := range map[string]scene{
		"home's greeting":    {false, "", failedLogin},
		"home's login":       {false, "AUTHENTICATE", failedLogin},
		"home, not selected": {false, "DELETE", unavailable("Side", "DELETE Old")},
		"a side's greeting":  {true, "", unavailable("INBOX", "STATUS Side (MESSAGES)")},
		"a side's login":     {true, "AUTHENTICATE", unavailable("INBOX", "STATUS Side (MESSAGES)")},
		"a side's NAMESPACE": {true, "NAMESPACE", unavailable("INBOX", "STATUS Side (MESSAGES)")},
		"a side's LIST":      {true, "LIST", unavailable("INBOX", `LIST "" Side`)},
		"a side's DELETE":    {true, "DELETE", unavailable("INBOX", "DELETE Side")},
		"a side's APPEND":    {true, "APPEND", unavailable("INBOX", "APPEND Side {5+}\r\nhello")},
		"selected home":      {false, "STORE", lost("INBOX", `STORE 1 +FLAGS (\Seen)`)},
		"a selected side":    {true, "EXPUNGE", lost("Side", "EXPUNGE")},
		"the start of IDLE":  {true, "IDLE", lost("Side", "IDLE")},
	} {
		for name, f := range faults() {
			if stage := func(t *testing.T) { s.stage(t, f) }; f.hangs() {
				hanging[place+"/"+name] = stage
			} else {
				t.Run(place+"/"+name, stage)
			}
		}
	}
	together(t, hanging, func(t *testing.T, stage func(*testing.T)) { stage(t) })
	goleak.VerifyNone(t, goroutines)
	if n := countDescriptors(); n > descriptors {
		t.Errorf("%d descriptors are open, up from %d", n, descriptors)
	}
}

func (s scene) stage(t *testing.T, f fault) {
	var armed atomic.Bool
	usual := lab.Respond(map[string]string{
		"":          "* OK [CAPABILITY IMAP4rev1 SASL-IR AUTH=PLAIN] ready",
		"NAMESPACE": `* NAMESPACE (("" "/")) NIL NIL` + "\r\n$tag OK done",
	}[s.command])
	if s.command != "" && s.command != "NAMESPACE" {
		usual = lab.Respond("$tag OK done")
	}
	var seen atomic.Int64 // since the fault struck
	once := func(c *lab.FakeConn) {
		if seen.Add(1); armed.CompareAndSwap(true, false) {
			seen.Store(1)
			f.strike(c)
		} else {
			usual(c)
		}
	}
	script := on(s.command, once)
	if s.command == "" {
		script = lab.Script{Greet: once}
	}
	plan := setup{limits: "held_response: 100000, response_line: 100000", home: script}
	if f.hangs() {
		plan.limits = "backend_timeout: 3s, slow_command_timeout: 3s, connect_timeout: 3s"
	}
	if s.onSide {
		plan.home, plan.side = plan.side, plan.home
	}
	r := start(t, plan)
	bystander := r.login(t)
	bystander.OK("SELECT Side")
	s.play(t, r, func() { armed.Store(true) })
	bystander.OK("FETCH 1 FLAGS")
	bystander.OK("STATUS INBOX (MESSAGES)")

	// The client itself tries again once, unless the session was lost.
	if want := int64(len(r.Sessions())); s.command != "LIST" && seen.Load() > want {
		t.Errorf("%s was sent %d times", s.command, seen.Load())
	}
	if s.command != "" && f.limit != "" {
		r.expectHit(t, f.limit)
	}
}

func TestABackendThatNeverGreetsIsGivenUp(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "connect_timeout: 100ms", home: lab.Script{Greet: (*lab.FakeConn).Hang}})
	expectReply(t, r.dial(t), "LOGIN alice pass", "NO [UNAVAILABLE] ...")
	r.expectHit(t, "connect_timeout")
}

func countDescriptors() int {
	entries, _ := os.ReadDir("/dev/fd")
	return len(entries)
}

func TestABackendThatRefusesConnectionsIsUnavailable(t *testing.T) {
	t.Parallel()
	r := start(t, setup{cluster: func(c *lab.Cluster) {
		c.Backends["side"], c.Routes["user/bob"] = lab.Entry(lab.FreeAddr(t)), "side"
	}})
	c := r.selected(t)
	for range 4 {
		expectReply(t, c, "STATUS Side (MESSAGES)", "NO [UNAVAILABLE] ...")
		expectReply(t, r.dial(t), "LOGIN bob pass", "NO [UNAVAILABLE] ...")
	}
	c.OK("FETCH 1 FLAGS")
}

func TestAResetInMidLiteralPutsNothingIntoIt(t *testing.T) {
	t.Parallel()
	for _, sent := range []int{0, 10, 300_000} {
		const head = "* 1 FETCH (BODY[] {1000000}\r\n"
		body := strings.Repeat("x", sent)
		r := start(t, setup{home: on("FETCH", func(c *lab.FakeConn) { c.Send(head + body); c.Reset() })})
		c := r.selected(t)
		c.Send("a FETCH 1 BODY[]\r\nb NOOP\r\nc STATUS Side (MESSAGES)\r\n")
		if rest := c.ReadToEnd(); !strings.HasPrefix(head+body, rest) && !strings.HasPrefix(rest, "* BYE [UNAVAILABLE]") {
			t.Errorf("after %d bytes the client got %q", sent, rest[max(0, len(rest)-100):])
		}
	}
}

func TestABackendThatFailsUnasked(t *testing.T) {
	t.Parallel()
	for name, words := range map[string]string{"BYE": "* BYE going away", "a tagged response": "a OK what?", "a continuation": "+ more", "garbage": "\x00"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			script := lab.Script{On: map[string]lab.Handler{"SUBSCRIBE": lab.Respond("$tag OK done", words), "IDLE": lab.Respond("+ idling", words)}}
			r := start(t, setup{home: script, side: script})
			c := r.login(t)
			c.Run("C: a IDLE\nS: + ...\nS: a NO [UNAVAILABLE] ...")
			c.OK("SELECT INBOX")
			c.OK("SUBSCRIBE Side")
			c.OK("STATUS Side (MESSAGES)")
			c.OK("SUBSCRIBE INBOX")
			expectEnd(t, c, "* BYE [UNAVAILABLE] ...")
		})
	}
}
