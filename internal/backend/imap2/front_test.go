package imap2

import (
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/test/lab"
)

// greetedFront returns an old client, and the connection that its session has.
func greetedFront(t *testing.T) (*lab.Client, net.Conn) {
	t.Helper()
	near, far := netio.Pipe()
	session := Front(far, testLimits)
	t.Cleanup(func() { session.Close() })
	if _, err := io.WriteString(session, "* OK [CAPABILITY IMAP4rev1] ready\r\n"); err != nil {
		t.Fatal(err)
	}
	return lab.NewClient(t, near), session
}

func TestFrontDeliversALastWordAfterADeadline(t *testing.T) {
	t.Parallel()
	c, session := greetedFront(t)
	if err := session.SetReadDeadline(time.Now()); err != nil {
		t.Fatal(err)
	}
	if _, err := session.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("got %v", err)
	}
	if _, err := io.WriteString(session, "* BYE [UNAVAILABLE] Too slow\r\n"); err != nil {
		t.Fatal(err)
	}
	session.Close()
	if got := c.ReadToEnd(); got != "* BYE Too slow\r\n" {
		t.Errorf("got %q", got)
	}
}

func TestFrontHangsUpWhenItCannotFindACommandsEnd(t *testing.T) {
	t.Parallel()
	for _, command := range []string{"a LOGIN " + strings.Repeat("x", testLimits.BeforeLogin), "a LOGIN {9999+}", "a LOGIN {99999999999999999999}"} {
		c, session := greetedFront(t)
		c.Send(command + "\r\nb NOOP\r\n")
		if got := c.ReadToEnd(); !strings.HasPrefix(got, "* BYE ") {
			t.Errorf("%.30s: got %q", command, got)
		}
		if passed, err := io.ReadAll(session); len(passed) > 0 || err != nil {
			t.Errorf("%.30s: the session got %q, %v", command, passed, err)
		}
	}
}

func TestCloseEndsAnAdapterWhosePeerHasStalled(t *testing.T) {
	t.Parallel()
	near, far := net.Pipe()
	session := Front(far, testLimits)
	if _, err := io.WriteString(session, "* OK nobody reads this\r\n"); err != nil {
		t.Fatal(err)
	}
	session.Close()
	if _, err := near.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("got %v", err)
	}
}
