package bench

import (
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
)

// pullWithDoveadm returns the command that copies a user from any IMAP server into a Dovecot 2.3.
func pullWithDoveadm(sourceAddress string, destination *lab.Server, user string) *exec.Cmd {
	return destination.Tool("doveadm", "-o", "imapc_host=127.0.0.1", "-o", "imapc_port="+lab.Port(sourceAddress),
		"-o", "imapc_user="+user, "-o", "imapc_master_user="+lab.Master, "-o", "imapc_password="+lab.MasterPassword,
		"-o", "imapc_features=rfc822.size fetch-headers", "-o", "mail_prefetch_count=20", "backup", "-R", "-u", user, "imapc:")
}

// fillMailbox appends messages of about a size. If aged, it leaves out every other UID.
func fillMailbox(b *testing.B, c *client, mailbox, user string, count, size int, aged bool) {
	text := strings.Repeat(strings.Repeat("x", 78)+"\r\n", size/80)
	for first := 0; first < count; first += 500 {
		var messages strings.Builder
		for n := first; n < min(first+500, count); n++ {
			message := fmt.Sprintf("Subject: %d of %s\r\n\r\n%s", n, user, text)
			if fmt.Fprintf(&messages, " (\\Seen) {%d+}\r\n%s", len(message), message); aged {
				messages.WriteString(" (\\Deleted) {14+}\r\nSubject: x\r\n\r\n")
			}
		}
		timed(b, c, "APPEND "+mailbox+messages.String())
	}
	timed(b, c, "SELECT "+mailbox)
	timed(b, c, "CLOSE")
}

// startMoves starts a proxy whose users are on source, and can move to destination.
func startMoves(b *testing.B, source, destination *lab.Server, roundTrip time.Duration) (*lab.Proxy, *lab.Consul) {
	consul := lab.StartConsul(b, lab.ConsulOptions{Durable: true})
	formatEntry := func(s *lab.Server) string {
		return addRoundTrip(b, s.Entry("master: cluster", s.Control()), s, roundTrip)
	}
	return lab.StartProxy(b, lab.Credentials+"state_dir: state\n"+lab.Cluster{
		Routes:   map[string]string{"default": "old"},
		Backends: map[string]string{"old": formatEntry(source), "new": formatEntry(destination)},
	}.Store(b, consul)), consul
}

func moveCommand(b *testing.B, proxy *lab.Proxy, user string) *exec.Cmd {
	return lab.Imapproxy(b, "move", "--keep-uids", "user/"+user, "new", "--config", proxy.Config)
}

// BenchmarkMove compares a move of 10,000 messages of 4 KB, which keeps UIDs and verifies, with doveadm backup.
func BenchmarkMove(b *testing.B) {
	source := lab.StartDovecot(b, lab.DovecotOptions{Control: true})
	copied, destination := lab.StartDovecot(b, lab.DovecotOptions{}), lab.StartDovecot(b, lab.DovecotOptions{Control: true})
	proxy, _ := startMoves(b, source, destination, 0)
	for _, name := range []string{"new", "aged"} {
		b.Run(name, func(b *testing.B) {
			times := samples{}
			for range min(*rounds, 3) {
				user := lab.NewUser(b)
				fillMailbox(b, session(b, source.Addr, user), "INBOX", user, 10_000, 4096, name == "aged")
				for contestant, cmd := range map[string]*exec.Cmd{"doveadm backup": pullWithDoveadm(source.Addr, copied, user), ours: moveCommand(b, proxy, user)} {
					start := time.Now()
					lab.Run(b, cmd)
					times.add(contestant, time.Since(start).Seconds()*1e3)
				}
			}
			compare(b, times, "doveadm backup")
		})
	}
}

// BenchmarkHold moves an INBOX of 100,000 messages, in which a client appends, flags and expunges all the while.
func BenchmarkHold(b *testing.B) {
	for name, options := range map[string]lab.DovecotOptions{
		"mdbox": {Format: "mdbox"}, "maildir": {}, "maildir_very_dirty_syncs": {Extra: "maildir_very_dirty_syncs = yes"},
	} {
		b.Run(name, func(b *testing.B) {
			options.Control = true
			source, user := lab.StartDovecot(b, options), lab.NewUser(b)
			proxy, _ := startMoves(b, source, lab.StartDovecot(b, options), 0)
			fillMailbox(b, session(b, source.Addr, user), "INBOX", user, 100_000, 80, false)
			c := proxy.Login(b, user)
			c.OK("SELECT INBOX")
			mover, pace, slowest := lab.Start(b, moveCommand(b, proxy, user)), time.Tick(time.Second/4), time.Duration(0)
			for n := 0; !mover.Exited(); n++ {
				<-pace
				start := time.Now()
				c.OK([]string{"APPEND INBOX {14+}\r\nSubject: x\r\n\r\n", fmt.Sprintf(`STORE %d +FLAGS (\Deleted)`, n), "EXPUNGE"}[n%3])
				slowest = max(slowest, time.Since(start))
			}
			if mover.Wait(b) != 0 {
				b.Fatal(mover.Log())
			}
			hold, _ := time.ParseDuration(regexp.MustCompile(`a hold of (\S+)\.`).FindStringSubmatch(mover.Log())[1])
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(hold.Milliseconds()), "ms-held")
			b.ReportMetric(float64(slowest.Milliseconds()), "ms-slowest-command")
		})
	}
}
