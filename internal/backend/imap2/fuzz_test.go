package imap2

import (
	"bytes"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	"github.com/imapproxy/imapproxy/internal/backend/imap2/imap2test"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
)

// sessionBytesPerByte caps allocation in a whole session, where ten bytes may open a connection to a backend.
const sessionBytesPerByte = 20_000

const (
	envelopeText = `ENVELOPE (NIL "" (("a \"b\"" NIL "c" "d")) NIL NIL ((NIL NIL "group" NIL)(NIL NIL NIL NIL)) NIL NIL NIL {1}` + "\r\n%)"
	fetchText    = `* 1 FETCH (UID 7 FLAGS (\Draft \Seen $Junk) INTERNALDATE " 9-Jun-1988 12:55:44 -0700" RFC822.SIZE 9 ` + envelopeText +
		" RFC822.HEADER {6}\r\na: b\r\n RFC822.TEXT \"x\" RFC822 {9}\r\na: b\r\n\r\nx)\r\n"
	everyResponse = "* 3 EXISTS\r\n* 1 RECENT\r\n* OK [UIDNEXT 9] x\r\n* FLAGS (\\Seen \\Draft)\r\n* SEARCH 1\r\n" +
		"* MAILBOX \"a%\"\r\n* BBOARD b\r\n* NO [X] [é]\r\n" + fetchText
)

// answerAll is a server that gives every command the same data and an OK. It
// fails the test if a command is not framed safely.
func answerAll(t *testing.T, conn net.Conn, data string) {
	c := netio.NewConn(conn, time.Minute)
	defer c.Close()
	c.PutString("* OK ready\r\n")
	for {
		command, err := readCommand(c, maxCommand)
		if err != nil {
			return
		}
		checker := wire.Checker{MaxDepth: 10}
		for rest := command.args.Rest(); len(rest) > 0; {
			line, _, _ := bytes.Cut(rest, []byte("\r\n"))
			if _, err := checker.Line(line); err != nil {
				t.Errorf("sent %q: %v", line, err)
			}
			_, _, _, rest = wire.CutLiteral(rest)
		}
		if command.verb == "LOGOUT" {
			putStatus(c, command.tag, wire.Status{Kind: "OK"})
			return
		}
		c.PutString(data)
		putStatus(c, command.tag, wire.Status{Kind: "OK"})
	}
}

// A script is a connection that reads as a fixed text and records what is written.
type script struct {
	net.Conn
	input  io.Reader
	output strings.Builder
}

func (s *script) Read(p []byte) (int, error)  { return s.input.Read(p) }
func (s *script) Write(p []byte) (int, error) { return s.output.Write(p) }

func FuzzFrontCommands(f *testing.F) {
	for _, command := range []string{
		"a FETCH 1:2,3 ALL", "a FETCH 1 (RFC822 FLAGS)", `a STORE 1 FLAGS (\SEEN x)`, `a STORE 1 +FLAGS \Deleted`, "a COPY 1 {2}\r\na\n",
		`a SEARCH FROM "x y" SINCE 1-OCT-87 UNKEYWORD \Seen`, "a FIND MAILBOXES a%*", "a BBOARD (", "a CHECK", "a EXPUNGE", "* NOOP", "",
	} {
		f.Add(command)
	}
	f.Fuzz(func(t *testing.T, commands string) {
		allocationtest.LimitTo(t, len(commands), sessionBytesPerByte)
		unused, _ := netio.Pipe()
		client := &script{Conn: unused, input: strings.NewReader("x LOGIN a b\r\ny SELECT c\r\n" + commands + "\r\n")}
		session := Front(client, testLimits)
		answerAll(t, session, everyResponse)
		checkNoPanic(t, session)
		if err := imap2test.Check(client.output.String()); err != nil {
			t.Error(err)
		}
	})
}

func checkNoPanic(t *testing.T, conn net.Conn) {
	if cause := conn.(*adapted).panicked.Load(); cause != nil {
		t.Fatal(*cause)
	}
}

// checkBack runs commands through Back, and checks that its responses can be framed.
func checkBack(t *testing.T, commands, data string) {
	near, far := netio.Pipe()
	conn := Back(near, noRedial)
	var running sync.WaitGroup
	defer running.Wait()
	defer conn.Close()
	running.Go(func() { answerAll(t, far, data) })
	running.Go(func() {
		_, _ = io.WriteString(conn, "x LOGIN a b\r\ny SELECT c\r\n"+commands+"\r\nz LOGOUT\r\n") // Back may hang up first.
	})
	// Either side may be left waiting for the rest of a literal.
	c := netio.NewConn(conn, 50*time.Millisecond)
	for {
		if _, err := c.ReadResponse(nil, maxResponse); errors.As(err, new(wire.SyntaxError)) {
			t.Fatal(err)
		} else if err != nil {
			far.Close()
			checkNoPanic(t, conn)
			return
		}
	}
}

const everyCommand = "a UID FETCH 1:* (BODYSTRUCTURE ENVELOPE BODY[1.MIME] BODY.PEEK[HEADER.FIELDS (a)]<1.2> BODY[TEXT])\r\n" +
	"b SEARCH OR (1:2 NOT SEEN) HEADER a b SENTON 1-Jan-2000 LARGER 1\r\nc LIST \"\" %\r\nd STATUS c (UNSEEN)\r\n" +
	"e STORE 1 FLAGS ()\r\nf COPY 1 R&-D\r\ng IDLE\r\nDONE\r\nh CLOSE"

func FuzzBackCommands(f *testing.F) {
	for _, command := range strings.Split(everyCommand, "\r\n") {
		f.Add(command)
	}
	f.Add(strings.Repeat("t", 4000) + " NOOP") // A tag too long to be echoed.
	f.Fuzz(func(t *testing.T, commands string) {
		allocationtest.LimitTo(t, len(commands), sessionBytesPerByte)
		checkBack(t, commands, everyResponse)
	})
}

func FuzzBackResponses(f *testing.F) {
	f.Add(everyResponse)
	f.Add("* 3 EXISTS\r\n* 1 EXPUNGE\r\n* 1 STORE (FLAGS \\Seen)\r\n")
	f.Fuzz(func(t *testing.T, data string) {
		allocationtest.LimitTo(t, len(data), sessionBytesPerByte)
		checkBack(t, everyCommand, data)
	})
}
