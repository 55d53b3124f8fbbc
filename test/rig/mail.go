package rig

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

// WithFlags returns the message with other flags.
func WithFlags(m lab.Message, flags ...string) lab.Message {
	m.Flags = flags
	return m
}

// ExpectMailboxes checks the user's own mailboxes in a LIST or LSUB.
func ExpectMailboxes(t *testing.T, c *lab.Client, verb string, expected ...string) {
	t.Helper()
	got := slices.DeleteFunc(c.Names(verb+` "" *`), func(name string) bool {
		return regexp.MustCompile(`^(user|shared|Other Users|Shared Folders)\b`).MatchString(name)
	})
	if slices.Sort(expected); !slices.Equal(got, expected) {
		t.Errorf("%s shows %q, expected %q", verb, got, expected)
	}
}

// ExpectNames checks all the names that a listing command returns.
func ExpectNames(t *testing.T, c *lab.Client, command string, expected ...string) {
	t.Helper()
	if got := c.Names(command); !slices.Equal(got, slices.Sorted(slices.Values(expected))) {
		t.Errorf("%s:\n got %q\nwant %q", command, got, expected)
	}
}

// NewEdgeCaseMessage is longer than any buffer, has 8-bit text, and has lines that look like protocol.
func NewEdgeCaseMessage(subject string) lab.Message {
	m := lab.NewMessage(subject)
	m.Body += strings.Repeat("Grüße {5}\r\n* 9 EXISTS\r\na OK done\r\n.\r\n)\r\n", 4000)
	return m
}

// ExpectAppendReaches appends through a session, and finds the message on the server.
func ExpectAppendReaches(t *testing.T, c *lab.Client, server *lab.Server, mailbox string) {
	t.Helper()
	message := lab.NewMessage(mailbox)
	c.Create(mailbox)
	c.Append(mailbox, message)
	server.Login(t, c.Get("user")).ExpectMessages(mailbox, message)
}
