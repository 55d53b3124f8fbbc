package readahead_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/readahead"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/lab"
)

// startReading predicts a STATUS of each mailbox, on a server that answers STATUS with handler.
func startReading(t *testing.T, handler lab.Handler, hasSelection bool, mailboxes ...string) (*backend.Conn, *lab.Fake) {
	t.Helper()
	fake := lab.StartFake(t, lab.Script{On: map[string]lab.Handler{"STATUS": handler}})
	c, err := backend.Dial(t.Context(), &routing.Backend{Name: "mail", Address: fake.Addr, TLS: routing.TLSNone}, backend.ToolOptions(""))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	readahead.Start(c, func() bool { return hasSelection }, func() {
		for _, mailbox := range mailboxes {
			if _, err := c.Status(mailbox, "MESSAGES"); err == nil {
				t.Errorf("the prediction for %s has succeeded", mailbox)
			}
		}
	})
	return c, fake
}

func expectCount(t *testing.T, c *backend.Conn, mailbox string, expected int64) {
	t.Helper()
	if values, err := c.Status(mailbox, "MESSAGES"); err != nil || values["MESSAGES"] != expected {
		t.Errorf("%s: got %v, %v, expected %d messages", mailbox, values, err, expected)
	}
}

// countCommands returns a handler that reports as MESSAGES how many commands it has answered.
func countCommands() lab.Handler {
	count := 0
	return func(c *lab.FakeConn) {
		count++
		c.Respond(fmt.Sprintf("* STATUS %s (MESSAGES %d)", strings.Fields(c.Args)[0], count), "$tag OK done")
	}
}

func TestAReplyIsUsedOnlyUntilAnotherCommandIsSent(t *testing.T) {
	c, _ := startReading(t, countCommands(), false, "a", "b", "c")
	expectCount(t, c, "a", 1)
	expectCount(t, c, "c", 3)
	expectCount(t, c, "b", 2)
	if err := c.Must([]byte("CREATE d")); err != nil {
		t.Fatal(err)
	}
	expectCount(t, c, "c", 4)
	expectCount(t, c, "c", 4)
	readahead.Stop(c)
	expectCount(t, c, "c", 5)
}

func TestNothingIsReadAheadWithAMailboxSelected(t *testing.T) {
	c, _ := startReading(t, countCommands(), true, "a", "b", "c")
	expectCount(t, c, "a", 1)
	expectCount(t, c, "c", 2)
}

func TestUnusedRepliesAreLimitedToOneBatchAndOneForEachUse(t *testing.T) {
	var mailboxes []string
	for i := range 100 {
		mailboxes = append(mailboxes, fmt.Sprint("m", i))
	}
	c, fake := startReading(t, countCommands(), false, mailboxes...)
	for _, mailbox := range mailboxes {
		if _, err := c.Status(mailbox, "MESSAGES"); err != nil || c.Must([]byte("NOOP")) != nil {
			t.Fatal(err)
		}
	}
	if count := strings.Count(fake.Received(), "STATUS"); count > 2*len(mailboxes)+16 {
		t.Errorf("%d commands were sent for %d mailboxes", count, len(mailboxes))
	}
}

func TestRepliesAreNeverAttributedToAnotherMailbox(t *testing.T) {
	const a, b, doneA, doneB = "* STATUS a (MESSAGES 1)", "* STATUS b (MESSAGES 2)", "$tag OK done", "$second OK done"
	for name, test := range map[string]struct {
		lines        []string
		commandCount int
	}{
		"in order":         {[]string{a, "* OK Still working", doneA, b, doneB}, 2},
		"interleaved":      {[]string{b, a, doneA, doneB}, 4},
		"completed early":  {[]string{a, doneB, b, doneA}, 4},
		"swapped entirely": {[]string{b, doneB, a, doneA}, 4},
	} {
		t.Run(name, func(t *testing.T) {
			isPipelined := true
			c, fake := startReading(t, func(c *lab.FakeConn) {
				if !isPipelined {
					c.Respond(map[byte]string{'a': a, 'b': b}[c.Args[0]], doneA)
					return
				}
				second, _, _ := strings.Cut(c.ReadLine(), " ")
				isPipelined = false
				c.Respond(strings.ReplaceAll(strings.Join(test.lines, "\r\n"), "$second", second))
			}, false, "a", "b")
			expectCount(t, c, "a", 1)
			expectCount(t, c, "b", 2)
			if count := strings.Count(fake.Received(), "STATUS"); count != test.commandCount {
				t.Errorf("%d commands were sent, expected %d", count, test.commandCount)
			}
		})
	}
}

func TestARefusalIsReturnedForItsOwnCommand(t *testing.T) {
	c, _ := startReading(t, func(c *lab.FakeConn) {
		if c.Args[0] == 'a' {
			c.Respond("$tag NO [NONEXISTENT] missing")
		} else {
			c.Respond("* STATUS b (MESSAGES 2)", "$tag OK done")
		}
	}, false, "a", "b")
	_, err := c.Status("a", "MESSAGES")
	if status, _ := errors.AsType[wire.Status](err); status.Code != "NONEXISTENT" {
		t.Errorf("got %v, expected NONEXISTENT", err)
	}
	expectCount(t, c, "b", 2)
}
