package move

import (
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// listRetention returns the retention mailboxes, which only a session on the backend itself can see.
func listRetention(c *lab.Client) []string { return c.Names(`LIST "" *imapproxy-retained-*`) }

// expectVisibleMailboxes checks a backend's mailboxes, except those that the proxy hides.
func expectVisibleMailboxes(t *testing.T, c *lab.Client, expected ...string) {
	t.Helper()
	if lab.IsProductionRun() { // What lazy_expunge has kept is mail, and moves too.
		expected = append(expected, c.Names(`LIST "" EXPUNGED`)...)
	}
	rig.ExpectMailboxes(t, c, "LIST", slices.Concat(expected, listRetention(c), c.Names(`LIST "" *imapproxy-moved-*`))...)
}

func expectRetained(t *testing.T, c *lab.Client, expected ...lab.Message) {
	t.Helper()
	var retained []lab.Message
	for _, mailbox := range listRetention(c) {
		retained = append(retained, c.Messages(mailbox)...)
	}
	expectSameMessages(t, "the retention mailbox", retained, expected)
}

// expectSameMessages compares messages in any order.
func expectSameMessages(t *testing.T, mailbox string, got, expected []lab.Message) {
	t.Helper()
	byBody := func(a, b lab.Message) int { return strings.Compare(a.Body, b.Body) }
	if !slices.EqualFunc(slices.SortedFunc(slices.Values(got), byBody), slices.SortedFunc(slices.Values(expected), byBody), lab.Message.Equal) {
		t.Errorf("%s holds %v, expected %v", mailbox, got, expected)
	}
}
