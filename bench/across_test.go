package bench

import (
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
)

// split starts three Dovecots, which hold a user's INBOX, B and C, and a proxy before them.
func split(b *testing.B) (user string, servers []*lab.Server, proxy string) {
	b.Helper()
	user = lab.NewUser(b)
	cluster := lab.Cluster{Backends: map[string]string{}, Routes: map[string]string{
		"default": "A", "user/" + user + "/B": "B", "user/" + user + "/C": "C",
	}}
	for _, name := range []string{"A", "B", "C"} {
		// Rights and quotas would only make Dovecot slower, and so the ratio better.
		servers = append(servers, lab.StartDovecot(b, lab.DovecotOptions{Extra: strings.Join([]string{
			"mail_plugins =", "protocol imap {\n mail_plugins =\n}", "namespace others {\n disabled = yes\n}", "namespace public {\n disabled = yes\n}",
		}, "\n")}))
		cluster.Backends[name] = servers[len(servers)-1].Entry()
	}
	return user, servers, lab.StartProxy(b, cluster.YAML()).Addr
}

func session(b *testing.B, address, user string) *client {
	b.Helper()
	c, err := door{address: address}.connect(b.Context(), 256<<10)
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = c.conn.Close() })
	timed(b, c, "LOGIN "+user+" "+lab.Password)
	return c
}

// timed runs a command, and returns its milliseconds and its untagged lines.
func timed(b *testing.B, c *client, command string) (float64, int) {
	b.Helper()
	command = "a " + command + "\r\n"
	start := time.Now()
	lines, _, err := c.do(command)
	if err != nil {
		b.Fatalf("%.200v", err)
	}
	return time.Since(start).Seconds() * 1e3, lines
}

func compare(b *testing.B, times samples, baseline string) {
	b.Helper()
	fmt.Printf("\n%s\n", b.Name())
	for _, name := range slices.Sorted(maps.Keys(times)) {
		fmt.Printf("%24s %8.1f ms (%s)\n", name, times.median(name), times.spread(name))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(times.median(ours)/times.median(baseline), "ratio")
}

// BenchmarkList compares a merged LIST of 10,000 mailboxes with asking the three backends directly.
func BenchmarkList(b *testing.B) {
	const each = 3334
	user, servers, proxy := split(b)
	var direct []*client
	for i, server := range servers {
		c := session(b, server.Addr, user)
		timed(b, c, "STATUS INBOX (MESSAGES)")
		// CREATE takes longer with each folder, so they are made on disk.
		maildir := filepath.Join(filepath.Dir(server.Config), "mail", user, "Maildir")
		for n := range each {
			if err := os.Mkdir(filepath.Join(maildir, fmt.Sprintf(".%c.folder%d", 'A'+i, n)), 0o755); err != nil {
				b.Fatal(err)
			}
		}
		direct = append(direct, session(b, server.Addr, user))
	}
	through, times := session(b, proxy, user), samples{}
	list := func(c *client, want int) float64 {
		elapsed, lines := timed(b, c, `LIST "" *`)
		if lines < want {
			b.Errorf("LIST gave %d rows, want %d", lines, want)
		}
		return elapsed
	}
	list(through, 3*each)
	for range 4 * *rounds {
		times.add("slowest alone", max(list(direct[0], each), list(direct[1], each), list(direct[2], each)))
		// With fewer cores than backends, they slow each other down.
		start := time.Now()
		for _, c := range direct {
			_, _ = io.WriteString(c.conn, "a LIST \"\" *\r\n")
		}
		for _, c := range direct {
			if _, _, err := c.do(""); err != nil {
				b.Fatal(err)
			}
		}
		times.add("all three at once", time.Since(start).Seconds()*1e3)
		times.add(ours, list(through, 3*each))
	}
	compare(b, times, "all three at once")
}

// BenchmarkCopy compares a COPY of 1,000 messages across backends with appending them directly.
func BenchmarkCopy(b *testing.B) {
	user, servers, proxy := split(b)
	var messages strings.Builder
	for n := range 1000 {
		message := fmt.Sprintf("Subject: %d\r\n\r\n%s", n, strings.Repeat(strings.Repeat("x", 78)+"\r\n", 128))
		fmt.Fprintf(&messages, " (\\Seen) \"01-Jan-2020 00:00:00 +0000\" {%d+}\r\n%s", len(message), message)
	}
	destination, through, times := session(b, servers[1].Addr, user), session(b, proxy, user), samples{}
	timed(b, through, "APPEND INBOX"+messages.String())
	timed(b, through, "SELECT INBOX")
	for round := range 2 * *rounds {
		plain, copied := "B/plain"+strconv.Itoa(round), "B/copied"+strconv.Itoa(round)
		timed(b, through, "CREATE "+plain)
		timed(b, through, "CREATE "+copied)
		elapsed, _ := timed(b, destination, "APPEND "+plain+messages.String())
		times.add("one MULTIAPPEND", elapsed)
		elapsed, _ = timed(b, through, "COPY 1:* "+copied)
		times.add(ours, elapsed)
		timed(b, destination, "EXAMINE "+copied)
		if _, lines := timed(b, destination, "FETCH 1:* UID"); lines != 1000 {
			b.Fatalf("%d messages were copied", lines)
		}
		timed(b, destination, "UNSELECT")
	}
	compare(b, times, "one MULTIAPPEND")
}
