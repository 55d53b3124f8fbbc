package command_test

import (
	"slices"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

func login(t *testing.T) *lab.Client {
	t.Helper()
	c := memcluster.Start(t)
	c.Fill("one", "Work", "a", "b")
	c.Fill("two", "Archive")
	c.Fill("two", "shared/news", "c")
	_, address := c.Proxy("default: one", "user/alice/Archive: two", "shared/news: two")
	client := lab.Dial(t, address)
	client.Login("alice", memcluster.Password)
	return client
}

func TestListShowsOneTree(t *testing.T) {
	client := login(t)
	for command, expected := range map[string][]string{
		`LIST "" *`:                {"Archive", "INBOX", "Shared Folders", "Shared Folders/news", "Work"},
		`LIST "" %`:                {"Archive", "INBOX", "Shared Folders", "Work"},
		`LIST "Shared Folders/" %`: {"Shared Folders/news"},
		`LIST "" (Work Arch*)`:     {"Archive", "Work"},
	} {
		if got := slices.Sorted(slices.Values(client.Names(command))); !slices.Equal(got, expected) {
			t.Errorf("%s: %q", command, got)
		}
	}
}

func TestRepliesUseClientNames(t *testing.T) {
	login(t).Run(`
		C: a STATUS "Shared Folders/news" (MESSAGES)
		S: * STATUS "Shared Folders/news" (MESSAGES 1)
		S: a OK ...
	`)
}

func TestCopyAndMoveCrossBackends(t *testing.T) {
	client := login(t)
	originals := client.Messages("Work")
	client.Run(`
		C: a SELECT Work
		S: ...
		S: a OK ...
		C: b COPY 1 Missing
		S: b NO [TRYCREATE] ...
		C: c COPY 1 Archive
		S: c OK [COPYUID ${?validity} 1 1] ...
		C: d UID MOVE 2 Archive
		S: * OK [COPYUID ${validity} 2 2] ...
		S: * 2 EXPUNGE
		S: d OK ...
	`)
	client.ExpectMessages("Work", originals[0])
	client.ExpectMessages("Archive", originals...)
}

func TestMalformedArgumentsAreBad(t *testing.T) {
	client := login(t)
	for _, command := range []string{
		`SELECT`, `SELECT a b`, `STATUS INBOX`, `RENAME Work`, `ENABLE`, `COMPRESS ZIP`, `APPEND INBOX`,
		`LIST ""`, `LIST (RECURSIVEMATCH) "" *`, `LIST "" * RETURN (XYZZY)`, `LSUB (SUBSCRIBED) "" *`,
	} {
		client.Run("C: a " + command + "\nS: a BAD ...")
	}
}
