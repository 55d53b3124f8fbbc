package safety

import (
	"compress/flate"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/test/lab"
)

func TestTheDefaultsPassAMegabyteOfUIDs(t *testing.T) {
	t.Parallel()
	r := start(t, setup{})
	var set strings.Builder
	for uid := 1; set.Len() < 1<<20; uid += 2 {
		fmt.Fprint(&set, uid, ",")
	}
	command := "UID FETCH " + set.String() + "* FLAGS"
	r.selected(t).OK(command)
	if !strings.Contains(r.home.Received(), command+"\r\n") {
		t.Error("the set did not arrive whole")
	}
}

func TestACommandJustWithinALimitPassesAndOneBeyondIsRefused(t *testing.T) {
	t.Parallel()
	x := func(n int) string { return strings.Repeat("x", n) }
	nested := func(n int) string { return "SEARCH " + strings.Repeat("(", n) + "ALL" + strings.Repeat(")", n) }
	for _, c := range []struct{ limit, value, within, beyond, refusal string }{
		{"login_literals", "10", "ID ({5}\r\n12345 {5}\r\n12345)", "ID ({5}\r\n12345 {6}\r\n123456)", "BAD [TOOBIG] ..."},
		{"held_literals", "10", "SEARCH TO {5}\r\n12345 CC {5}\r\n12345", "SEARCH TO {5}\r\n12345 CC {6}\r\n123456", "BAD [TOOBIG] ..."},
		{"nesting", "5", nested(5), nested(6), "BAD ...nested too deeply"},
		{"mailbox_name", "50", "CREATE " + x(50), "CREATE " + x(51), "NO [LIMIT] ..."},
		{"mailbox_name", "50", "LIST " + x(25) + " " + x(25), "LIST " + x(25) + " " + x(26), "NO [LIMIT] ..."},
		{"wildcards", "3", `LIST "" a%b%c%`, `LIST "" a%b%c%d%`, "NO [LIMIT] ..."},
	} {
		t.Run(c.limit, func(t *testing.T) {
			t.Parallel()
			r := start(t, setup{limits: c.limit + ": " + c.value})
			client := r.dial(t)
			if c.limit != "login_literals" {
				client = r.selected(t)
			}
			client.OK(c.within)
			if n := r.metric("limit_hits_total", ""); n != 0 {
				t.Errorf("%v limits were hit", n)
			}
			expectReply(t, client, c.beyond, c.refusal)
			r.expectHit(t, c.limit)
			client.OK("NOOP")
		})
	}
}

func TestALineIsRefusedBeforeItEnds(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "line: 200, login_line: 100"})
	id := func(size int) string { return `a ID ("k" "` + strings.Repeat("x", size-13) + `")` }
	for limit, c := range map[string]struct {
		*lab.Client
		size int
	}{"login_line": {r.dial(t), 100}, "line": {r.login(t), 200}} {
		c.Run("C: " + id(c.size) + "\nS: * ID ...\nS: a OK ...")
		c.Send(id(c.size + 2))
		expectEnd(t, c.Client, "* BYE [TOOBIG] ...")
		r.expectHit(t, limit)
	}

	c := r.selected(t)
	c.Send("a SEARCH" + strings.Repeat(" TO {0+}\r\n", 100))
	expectEnd(t, c, "* BYE [TOOBIG] ...")
}

func TestMessagesAreNotBoundByTheLimitOnLiterals(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "held_literals: 10, line: 200"})
	r.login(t).OK("APPEND INBOX " + lab.Literal(strings.Repeat("x", 100_000)))
}

func TestCatenateCannotGrowBeyondTheLineLimit(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "line: 5000", home: lab.Script{Capabilities: "IMAP4rev1 NAMESPACE UNSELECT CATENATE"}, side: lab.Script{Capabilities: "IMAP4rev1 CATENATE"}})
	c := r.login(t)
	c.OK("SELECT " + strings.Repeat("x", 1000))
	c.OK(`APPEND INBOX CATENATE (URL ";UID=1")`)
	expectReply(t, c, "APPEND INBOX CATENATE ("+strings.Repeat(`URL ";UID=1" `, 300)+`URL ";UID=1")`, "... [TOOBIG] ...")
	c.OK("NOOP")
}

func listing(rows int) lab.Script {
	var text strings.Builder
	for i := range rows {
		fmt.Fprintf(&text, "* LIST () \"/\" box%d\r\n", i)
	}
	return on("LIST", func(c *lab.FakeConn) {
		c.Send(text.String())
		c.Respond("$tag OK done")
	})
}

func BenchmarkList(b *testing.B) {
	for _, rows := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint(rows), func(b *testing.B) {
			c := start(b, setup{home: listing(rows)}).login(b)
			b.ReportAllocs()
			for b.Loop() {
				if n := len(c.OK(`LIST "" box*`).Untagged); n != rows {
					b.Fatalf("%d rows", n)
				}
			}
		})
	}
}

func TestAListingBeyondTheLimitIsRefusedRatherThanCutShort(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "list_rows: 20", home: listing(21)})
	c := r.login(t)
	c.Run("C: a LIST \"\" box*\nS: a NO [LIMIT] ...")
	r.expectHit(t, "list_rows")
	c.OK("SELECT INBOX")
}

func TestTheMemoryOfListingsIsBounded(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "list_cache: 100", side: on("LIST", lab.Respond(`* LIST () "/" Side`, "$tag OK done"))})
	c := r.login(t)
	c.OK(`LIST "" Side`)
	if r.metric("limit_hits_total", "list_cache") == 0 {
		t.Error("nothing was forgotten")
	}
}

func TestPipelinedCommandsBeyondTheLimitWaitUnread(t *testing.T) {
	t.Parallel()
	const depth, commands = 4, 200
	release := make(chan struct{})
	r := start(t, setup{limits: fmt.Sprint("pipeline: ", depth), home: on("FETCH", func(c *lab.FakeConn) {
		select {
		case <-release:
			c.Respond("$tag OK done")
		case <-c.Done():
		}
	})})
	c := r.selected(t)
	var burst strings.Builder
	for i := range commands {
		fmt.Fprintf(&burst, "f%d FETCH 1 FLAGS\r\n", i)
	}
	c.Send(burst.String())
	r.expectHit(t, "pipeline")
	lab.WaitUntil(t, "the first commands to arrive", func() bool { return strings.Contains(r.home.Received(), "FETCH") })
	if n := strings.Count(r.home.Received(), "FETCH"); n > depth {
		t.Errorf("the backend was sent %d commands", n)
	}
	close(release)
	for i := range commands {
		c.Run(fmt.Sprintf("S: f%d OK ...", i))
	}
}

func TestOnlyMalformedCommandsInARowEndASession(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "bad_commands: 3"})
	c := r.dial(t)
	for range 2 {
		for range 3 {
			expectReply(t, c, "NONSENSE", "BAD ...")
		}
		c.OK("NOOP")
	}
	c.Send(strings.Repeat("a NONSENSE\r\n", 4))
	expectEnd(t, c, "...* BYE [CLIENTBUG] ...")
	r.expectHit(t, "bad_commands")
}

type inflatingConn struct {
	net.Conn
	inflated io.Reader
}

func (c inflatingConn) Read(p []byte) (int, error) { return c.inflated.Read(p) }

func TestInputThatInflatesTooMuchEndsTheSession(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "inflation: 10"})
	c := r.login(t)
	c.OK("COMPRESS DEFLATE")
	c.Wrap(func(conn net.Conn) net.Conn { return inflatingConn{conn, flate.NewReader(conn)} })
	w, err := flate.NewWriter(c.Conn(), flate.BestSpeed)
	noError(t, err)
	// The name is refused, so the message is skipped rather than sent to the fake.
	_, _ = io.WriteString(w, "a APPEND &bad {20000000+}\r\n"+strings.Repeat("x", 20_000_000))
	_ = w.Flush()
	c.Run("S: a NO ...\nS: * BYE [LIMIT] ...")
	r.expectHit(t, "inflation")
}

func TestASessionKeepsOnlySoManyBackends(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "backends_per_session: 3", cluster: func(c *lab.Cluster) {
		for i := range 6 {
			c.Backends[fmt.Sprint("side", i)], c.Routes[fmt.Sprint("user/alice/box", i)] = c.Backends["side"], fmt.Sprint("side", i)
		}
	}})
	c := r.selected(t)
	for i := range 12 {
		c.OK(fmt.Sprintf("STATUS box%d (MESSAGES)", i%6))
	}
	c.OK(`LIST "" *`)
	c.OK("FETCH 1 FLAGS")
	if backends := r.Sessions()[0].Backends; len(backends) > 3 {
		t.Errorf("the session keeps %v", backends)
	}
	r.expectHit(t, "backends_per_session")
}

func TestAnIMAP2ClientHasTheSameLimits(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "login_line: 100, line: 200, stall_timeout: " + short, listener: proxy.Listener{Protocol: "imap2"}})
	for limit, input := range map[string]string{"login_line": strings.Repeat("x", 150), "line": strings.Repeat("x", 250), "stall_timeout": "a SELE"} {
		c := r.dial(t)
		if limit != "login_line" {
			c.Login("alice", lab.Password)
		}
		c.Send(input)
		expectEnd(t, c, "* BYE ...")
		r.expectHit(t, limit)
	}
}
