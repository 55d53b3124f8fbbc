package safety

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	"github.com/imapproxy/imapproxy/test/lab"
)

// Each command is below the limit line, and meets 500 mailboxes and 2,000 routes.
// The cap includes what the client and the scripted backends allocate.
func TestLongCommandsAllocateInProportion(t *testing.T) {
	const bytesPerByte = 100
	script := listing(500)
	script.Capabilities = fuzzedCapabilities + " MULTISEARCH LIST-METADATA"
	r := start(t, setup{home: script, side: lab.Script{Capabilities: script.Capabilities}, cluster: func(c *lab.Cluster) {
		for i := range 2000 {
			c.Routes[fmt.Sprint("user/alice/Side/", i)] = "side"
		}
	}})
	repeat := func(word string, count int) string { return strings.Repeat(word+" ", count-1) + word }
	var narrowPatterns []string
	for i := range 100 {
		narrowPatterns = append(narrowPatterns, fmt.Sprint("*name", i))
	}
	const url = `"imap://alice@h/INBOX/;UID=1"`
	for _, c := range []struct{ name, command, expected string }{
		{"LIST with a few status items", `LIST "" * RETURN (STATUS (MESSAGES UNSEEN MESSAGES))`, "OK ..."},
		{"LIST with repeated status items", `LIST "" * RETURN (STATUS (` + repeat("MESSAGES", 200_000) + `))`, "BAD ..."},
		{"LIST with a long status item", `LIST "" * RETURN (STATUS (` + strings.Repeat("X", 1_800_000) + `))`, "BAD ..."},
		{"LIST with a few metadata entries", `LIST "" * RETURN (METADATA (/private/a /shared/b))`, "OK ..."},
		{"LIST with repeated metadata entries", `LIST "" * RETURN (METADATA (` + repeat("/private/a", 150_000) + `))`, "NO [LIMIT] ..."},
		{"LIST with repeated options", `LIST "" * RETURN (` + repeat("STATUS (MESSAGES)", 100_000) + `)`, "OK ..."},
		{"LIST with repeated patterns", `LIST "" (` + repeat("*", 128) + `)`, "OK ..."},
		{"LIST with many narrow patterns", `LIST "" (` + strings.Join(narrowPatterns, " ") + `)`, "OK ..."},
		{"STATUS with repeated items", `STATUS INBOX (` + repeat("DELETED SIZE", 100_000) + `)`, "BAD ..."},
		{"ESEARCH with repeated names", `ESEARCH IN (SUBTREE (` + repeat("Side", 1000) + `)) ALL`, "OK ..."},
		{"ESEARCH with too many names", `ESEARCH IN (MAILBOXES (` + repeat("Side", 1500) + ` INBOX)) ALL`, "NO [LIMIT] ..."},
		{"ESEARCH with a long name", `ESEARCH IN (SUBTREE (INBOX ` + strings.Repeat("a/", 500_000) + `a)) ALL`, "OK ..."},
		{"NOTIFY with repeated filters", `NOTIFY SET ` + repeat("(PERSONAL (MailboxName))", 1000), "OK ..."},
		{"NOTIFY with repeated subtrees", `NOTIFY SET ` + repeat("(SUBTREE Side (MailboxName))", 500), "OK ..."},
		{"URLFETCH with repeated URLs", `URLFETCH ` + repeat(url, 10_000), "OK ..."},
		{"ENABLE with repeated names", `ENABLE ` + repeat("CONDSTORE", 100_000), "OK ..."},
	} {
		t.Run(c.name, func(t *testing.T) {
			client := r.login(t)
			allocationtest.LimitTo(t, len(c.command), bytesPerByte)
			expectReply(t, client, c.command, c.expected)
		})
	}
	if strings.Contains(r.home.Received(), "a/a/a/") {
		t.Error("a name of over limits.mailbox_name bytes has reached the backend")
	}
}
