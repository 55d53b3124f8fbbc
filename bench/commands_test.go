package bench

import (
	"crypto/rand"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
)

// commandScales multiply the usual size of an account, or of a table.
var commandScales = []int{1, 10}

// commandSequences run with INBOX selected. Each has commands that are separated by semicolons, and leaves the account as it was.
var commandSequences = []string{
	"NOOP", "CAPABILITY", "NAMESPACE", "ID NIL", "CHECK", "SELECT INBOX", "EXAMINE Box1;UNSELECT;SELECT INBOX", "CLOSE;SELECT INBOX",
	"STATUS Box1 (MESSAGES UNSEEN)", "CREATE New;DELETE New", "RENAME Box2 New;RENAME New Box2", "SUBSCRIBE Box50;UNSUBSCRIBE Box50",
	`LIST "" *`, `LIST "" %`, `LIST "" Box1`, `LIST "" Box99*`, `LSUB "" *`, `LIST (SUBSCRIBED) "" *`, `LIST (SPECIAL-USE) "" *`, `LIST "" * RETURN (STATUS (MESSAGES))`,
	"GETACL Box1", "MYRIGHTS Box1", "LISTRIGHTS Box1 bob", "SETACL Box1 bob lr;DELETEACL Box1 bob", "GETQUOTAROOT INBOX",
	`SETMETADATA Box1 (/private/comment "x");GETMETADATA Box1 /private/comment`,
	"FETCH 1 (BODY.PEEK[])", "FETCH 1:* (FLAGS)", "UID FETCH 1:* (ENVELOPE BODYSTRUCTURE)", "FETCH 1:* (BODY.PEEK[])",
	`STORE 1:* +FLAGS (\Flagged);STORE 1:* -FLAGS (\Flagged)`, "SEARCH SEEN", "SEARCH TEXT absent", "SORT (SUBJECT) UTF-8 ALL", "THREAD REFERENCES UTF-8 ALL",
	"APPEND Box3 (\\Deleted) {14+}\r\nSubject: x\r\n\r\n;SELECT Box3;CLOSE;SELECT INBOX",
	`COPY 1:100 Box3;SELECT Box3;STORE 1:* +FLAGS.SILENT (\Deleted);EXPUNGE;SELECT INBOX`,
	"MOVE 1:100 Box3;SELECT Box3;MOVE 1:* INBOX;SELECT INBOX",
}

// BenchmarkIMAPCommands compares each command through the proxy with the same sent directly.
// The usual account has 100 mailboxes, 12 subscriptions and 500 messages of 4 KB.
func BenchmarkIMAPCommands(b *testing.B) {
	b.Run("Dovecot", func(b *testing.B) { measureIMAPCommands(b, lab.StartDovecot(b, lab.DovecotOptions{Format: "mdbox"})) })
	b.Run("Cyrus", func(b *testing.B) { measureIMAPCommands(b, lab.StartCyrus(b, lab.CyrusOptions{})) })
}

func measureIMAPCommands(b *testing.B, server *lab.Server) {
	proxy := lab.StartProxy(b, lab.Cluster{Backends: map[string]string{"only": server.Entry()}, Routes: map[string]string{"default": "only"}}.YAML())
	cells := map[string]string{}
	for _, scale := range commandScales {
		user := lab.NewUser(b)
		direct := session(b, server.Addr, user)
		for i := range 100 * scale {
			if timed(b, direct, fmt.Sprint("CREATE Box", i)); i >= 10 && i < 22 {
				timed(b, direct, fmt.Sprint("SUBSCRIBE Box", i))
			}
		}
		fillMailbox(b, direct, "INBOX", user, 500*scale, 4096, false)
		clients := map[string]*client{"direct": session(b, server.Addr, user), ours: session(b, proxy.Addr, user)}
		for _, sequence := range commandSequences {
			times := samples{}
			for range *rounds {
				for name, c := range clients {
					timed(b, c, "SELECT INBOX")
					times.add(name, timeSequence(b, c, sequence))
				}
			}
			cells[sequence] += fmt.Sprintf("%.2f\t%.2f\t%.2f\t", times.median("direct"), times.median(ours), times.median(ours)/times.median("direct"))
		}
	}
	printCommandTable(b, commandSequences, cells)
}

func timeSequence(b *testing.B, c *client, sequence string) (milliseconds float64) {
	// Cyrus cannot delete one name twice in a second.
	for command := range strings.SplitSeq(strings.ReplaceAll(sequence, "New", "New"+rand.Text()), ";") {
		elapsed, _ := timed(b, c, command)
		milliseconds += elapsed
	}
	return milliseconds
}

func printCommandTable(b *testing.B, commands []string, cells map[string]string) {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "\n%s\tdirect ms\tms\tratio\tdirect ms at 10x\tms\tratio\t\n", b.Name())
	for _, command := range commands {
		fmt.Fprintf(w, "%.48s\t%s\n", strings.ReplaceAll(command, "\r\n", " "), cells[command])
	}
	if err := w.Flush(); err != nil {
		b.Fatal(err)
	}
	b.ReportMetric(0, "ns/op")
}

// BenchmarkTableCommands compares the commands that use the table with Consul's own, which
// read or write the same routes with a key each. The usual table has 1,000 imported routes.
func BenchmarkTableCommands(b *testing.B) {
	const readOne, readAll, writeOne = "kv get plain/user1", "kv get -recurse plain/", "kv put plain/user1 mail2"
	equivalents := map[string]string{
		"route get user/user1": readOne, "route list": readAll, "route export": readAll, "settings get": readOne, "proxy list": readOne,
		"route set --yes user/user1 mail2": writeOne, "backend drain mail1": writeOne, "backend undrain mail1": writeOne, "backend set mail2 --weight 2": writeOne,
	}
	commands, cells := slices.Sorted(maps.Keys(equivalents)), map[string]string{}
	server := lab.StartDovecot(b, lab.DovecotOptions{})
	for _, scale := range commandScales {
		consul, dir := lab.StartConsul(b, lab.ConsulOptions{}), lab.Dir(b)
		cluster := lab.Cluster{Backends: map[string]string{"mail1": server.Entry(), "mail2": server.Entry()}, Routes: map[string]string{"default": "mail1"}}
		config := lab.WriteFile(b, dir, "imapproxy.yaml", cluster.Store(b, consul))
		var routes, keys []string
		for i := range 1000 * scale {
			routes, keys = append(routes, fmt.Sprintf("user/user%d,mail1\n", i)), append(keys, fmt.Sprintf(`{"key": "plain/user%d", "value": "bWFpbDE="}`, i))
		}
		lab.Run(b, lab.Imapproxy(b, "route", "import", lab.WriteFile(b, dir, "routes.csv", strings.Join(routes, "")), "--config", config))
		consul.CLI(b, "kv", "import", "@"+lab.WriteFile(b, dir, "keys.json", "["+strings.Join(keys, ",")+"]"))
		for _, command := range commands {
			times := samples{}
			for range *rounds {
				times.add("direct", timeCall(func() { consul.CLI(b, strings.Fields(equivalents[command])...) }))
				times.add(ours, timeCall(func() { lab.Run(b, lab.Imapproxy(b, append(strings.Fields(command), "--config", config)...)) }))
			}
			cells[command] += fmt.Sprintf("%.0f\t%.0f\t%.2f\t", times.median("direct"), times.median(ours), times.median(ours)/times.median("direct"))
		}
	}
	printCommandTable(b, commands, cells)
}

// BenchmarkMailCommands compares the commands that ask the backends with doveadm on the server itself. The usual server has 20 small users.
func BenchmarkMailCommands(b *testing.B) {
	const allUsers, oneUser = "mailbox status -A messages *", "mailbox status -u USER messages *"
	equivalents := map[string]string{
		"audit": allUsers, "route discover": allUsers, "purge --dry-run": allUsers, "backend list": "mailbox status -A vsize *", "rebalance --dry-run": "mailbox status -A vsize *",
		"audit user/USER": oneUser, "user show USER": oneUser, "undelete USER --dry-run": oneUser, "check": oneUser,
		"move user/USER new --dry-run": "fetch -u USER text all",
		"user delete USER --dry-run":   "acl get -A INBOX", // It searches every user's ACLs for grants.
	}
	commands, cells := slices.Sorted(maps.Keys(equivalents)), map[string]string{}
	for _, scale := range commandScales {
		server := lab.StartDovecot(b, lab.DovecotOptions{Control: true})
		proxy, _ := startMoves(b, server, lab.StartDovecot(b, lab.DovecotOptions{Control: true}), 0)
		user := addSmallUsers(b, server, 20*scale, true)[0]
		split := func(command string) []string { return strings.Fields(strings.ReplaceAll(command, "USER", user)) }
		for _, command := range commands {
			times := samples{}
			for range min(*rounds, 3) {
				times.add("direct", timeCall(func() { lab.Run(b, server.Tool("doveadm", split(equivalents[command])...)) }))
				times.add(ours, timeCall(func() { lab.Run(b, lab.Imapproxy(b, append(split(command), "--config", proxy.Config)...)) }))
			}
			cells[command] += fmt.Sprintf("%.0f\t%.0f\t%.2f\t", times.median("direct"), times.median(ours), times.median(ours)/times.median("direct"))
		}
	}
	printCommandTable(b, commands, cells)
}

func timeCall(call func()) (milliseconds float64) {
	start := time.Now()
	call()
	return time.Since(start).Seconds() * 1e3
}
