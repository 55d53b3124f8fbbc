package bench

import (
	"flag"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

var largeMailbox = flag.Int("large", 100_000, "the messages in the large mailbox of BenchmarkSynchronousDelivery")

// A mirroredSite is two Dovecots, with users who have five mailboxes on the first.
type mirroredSite struct {
	*testing.B
	primary, standby *lab.Server
	// syncAddr is where the standby accepts doveadm sync.
	syncAddr string
	users    []string
	// processes are those whose CPU counts, beside the servers'.
	processes []*lab.Process
}

func newMirroredSite(b *testing.B, usesDovecotReplicator bool) *mirroredSite {
	s := &mirroredSite{B: b, syncAddr: lab.FreeAddr(b)}
	options := lab.DovecotOptions{Control: true, Endpoints: true, Extra: "service doveadm {\n inet_listener sync {\n address = 127.0.0.1\n port = " + lab.Port(s.syncAddr) + "\n }\n}\n"}
	s.standby = lab.StartDovecot(b, options)
	if options.Extra = ""; usesDovecotReplicator {
		options.Plugins, options.Extra = "notify replication", "plugin {\n mail_replica = tcp:"+s.syncAddr+"\n}\nservice replicator {\n process_min_avail = 1\n unix_listener replicator-doveadm {\n mode = 0666\n }\n}\n"+
			"service aggregator {\n fifo_listener replication-notify-fifo {\n mode = 0666\n }\n unix_listener replication-notify {\n mode = 0666\n }\n}\n"
	}
	s.primary = lab.StartDovecot(b, options)
	for range *migrants {
		user := lab.NewUser(b)
		s.primary.AddUser(b, user, lab.Password)
		s.standby.AddUser(b, user, lab.Password)
		c := session(b, s.primary.Addr, user)
		for _, mailbox := range []string{"Sent", "Drafts", "Trash", "Work"} {
			timed(b, c, "CREATE "+mailbox)
		}
		fillMailbox(b, c, "INBOX", user, 3, 4096, false)
		timed(b, c, "LOGOUT")
		s.users = append(s.users, user)
	}
	return s
}

func (s *mirroredSite) readCPU() time.Duration {
	total := readFamilyCPU(s.primary.PID()) + readFamilyCPU(s.standby.PID())
	for _, p := range s.processes {
		total += readFamilyCPU(p.PID())
	}
	return total
}

// newDeliverer returns a function that delivers 4 KB by LMTP, and returns its milliseconds.
func (s *mirroredSite) newDeliverer(address string) func(user string) float64 {
	c, text := lab.Dial(s, address), strings.Repeat(strings.Repeat("x", 78)+"\r\n", 50)
	rig.SendLHLO(c)
	return func(user string) float64 {
		began := time.Now()
		c.Send("MAIL FROM:<a@example.net>\r\nRCPT TO:<" + user + ">\r\nDATA\r\n")
		for range 3 {
			rig.ReadSMTPReply(c)
		}
		if c.Send(lab.NewMessage("new").Body + text + ".\r\n"); !strings.HasPrefix(rig.ReadSMTPReply(c), "250") {
			s.Fatal("the delivery has failed")
		}
		return time.Since(began).Seconds() * 1e3
	}
}

// countFiles reads the standby's Maildir, which costs the servers nothing.
func (s *mirroredSite) countFiles(user, pattern string) int {
	files, _ := filepath.Glob(filepath.Join(filepath.Dir(s.standby.Config), "mail", user, "Maildir", "[cn][ue][rw]", pattern))
	return len(files)
}

// awaitFiles returns the milliseconds until the standby has count files that match.
func (s *mirroredSite) awaitFiles(user, pattern string, count int) float64 {
	began := time.Now()
	for ticks := time.Tick(2 * time.Millisecond); s.countFiles(user, pattern) < count; <-ticks {
		if time.Since(began) > 10*time.Minute {
			s.Fatalf("the standby lacks mail of %s", user)
		}
	}
	return time.Since(began).Seconds() * 1e3
}

// measure prints the idle CPU, and the lag and CPU of deliveries to 100 users. It ends by killing the primary.
func (s *mirroredSite) measure(name, lmtpAddress string, beforeKill func()) {
	const idle = 20 * time.Second
	cpu := s.readCPU()
	time.Sleep(idle)
	idleShare := float64(s.readCPU()-cpu) / float64(idle)

	deliver, users, lags := s.newDeliverer(lmtpAddress), s.users[:min(100, len(s.users))], make([]float64, min(100, len(s.users)))
	var waits sync.WaitGroup
	cpu = s.readCPU()
	for i, user := range users {
		deliver(user)
		waits.Go(func() { lags[i] = s.awaitFiles(user, "*", 4) })
	}
	waits.Wait()
	cpuEach := (s.readCPU() - cpu) / time.Duration(len(users))
	beforeKill()
	missing := 0
	for _, user := range users {
		deliver(user)
	}
	s.primary.Kill()
	for _, user := range users {
		missing += max(0, 5-s.countFiles(user, "*"))
	}
	fmt.Printf("%-20s idle %.1f%% of a core, lag after the 250 %.0f ms (at most %.0f), CPU %s a message, missing after the kill %d of %d\n",
		name, 100*idleShare, samples{name: lags}.median(name), slices.Max(lags), cpuEach, missing, len(users))
}

// BenchmarkStandby compares a standby with a loop of doveadm sync and with Dovecot 2.3's replicator.
func BenchmarkStandby(b *testing.B) {
	b.Run(ours, measureOurStandby)
	b.Run("doveadm sync", func(b *testing.B) {
		s := newMirroredSite(b, false)
		loop := lab.Start(b, exec.Command("sh", append([]string{"-c", `while :; do "$@"; echo pass; done`, "sh"}, s.primary.ToolArgs("doveadm", "sync", "-A", "tcp:"+s.syncAddr)...)...))
		s.awaitFiles(s.users[len(s.users)-1], "*", 3)
		s.processes = append(s.processes, loop)
		s.measure("doveadm sync", s.primary.LMTP, func() {})
	})
	b.Run("Dovecot's replicator", func(b *testing.B) {
		s := newMirroredSite(b, true)
		for _, user := range s.users {
			s.awaitFiles(user, "*", 3)
		}
		s.measure("Dovecot's replicator", s.primary.LMTP, func() {})
	})
}

// startProxy routes everyone to the pair, except that unpaired users reach the primary under a name that has no standby.
func (s *mirroredSite) startProxy(unpaired []string) *lab.Proxy {
	entry := func(server *lab.Server, more ...string) string {
		return server.Entry(append(more, "master: cluster", server.Control(), server.Fields())...)
	}
	cluster := lab.Cluster{Routes: map[string]string{"default": "old"}, Backends: map[string]string{"old": entry(s.primary, "standby: new"), "new": entry(s.standby), "alone": entry(s.primary)}}
	for _, user := range unpaired {
		cluster.Routes["user/"+user] = "alone"
	}
	return lab.StartProxy(s, lab.Credentials+rig.AllProtocols+cluster.Store(s, lab.StartConsul(s, lab.ConsulOptions{Durable: true})))
}

// BenchmarkSynchronousDelivery compares a delivery through the proxy with one to a user who has no standby.
func BenchmarkSynchronousDelivery(b *testing.B) {
	for _, format := range []string{"mdbox", "maildir"} {
		for _, size := range []int{100, *largeMailbox} {
			b.Run(fmt.Sprint(format, " of ", size), func(b *testing.B) {
				options, unpaired, paired := lab.DovecotOptions{Control: true, Endpoints: true, Format: format}, lab.NewUser(b), lab.NewUser(b)
				s := &mirroredSite{B: b, primary: lab.StartDovecot(b, options), standby: lab.StartDovecot(b, options)}
				for _, user := range []string{unpaired, paired} {
					s.primary.AddUser(b, user, lab.Password)
					fillMailbox(b, session(b, s.primary.Addr, user), "INBOX", user, size, 80, false)
				}
				proxy := s.startProxy([]string{unpaired})
				lab.Start(b, lab.Imapproxy(b, "replicate", "--config", proxy.Config))
				for ticks := time.Tick(100 * time.Millisecond); proxy.Metric(b, "imapproxy_standby_buckets", "in_sync") < routing.Buckets; {
					<-ticks
				}
				deliver, times := s.newDeliverer(proxy.AddrOf("lmtp")), samples{}
				for range 40 {
					times.add("no standby", deliver(unpaired))
					times.add(ours, deliver(paired))
				}
				if count := proxy.Metric(b, "imapproxy_standby_writes_total", "replicated"); count != 40 {
					b.Fatalf("%.0f deliveries were replicated", count)
				}
				compare(b, times, "no standby")
			})
		}
	}
}

func measureOurStandby(b *testing.B) {
	s := newMirroredSite(b, false)
	proxy := s.startProxy(nil)
	run := func(args ...string) {
		began, p := time.Now(), lab.Start(b, lab.Imapproxy(b, append(args, "--config", proxy.Config)...))
		for ticks := time.Tick(20 * time.Millisecond); !p.Exited(); {
			<-ticks
		}
		if p.Wait(b) != 0 {
			b.Fatal(p.Log())
		}
		fmt.Printf("%s: %.1f s\n", strings.Join(args, " "), time.Since(began).Seconds())
	}
	run("replicate", "--once")
	replicator := lab.Start(b, lab.Imapproxy(b, "replicate", "--config", proxy.Config))
	s.processes = []*lab.Process{replicator, proxy.Process}
	for cpu := -time.Second; s.readCPU()-cpu > 300*time.Millisecond; time.Sleep(time.Second) { // The first scan is not paced.
		cpu = s.readCPU()
	}

	s.measure(ours, proxy.AddrOf("lmtp"), func() {
		var lags []float64
		for _, user := range s.users[max(0, len(s.users)-100):] {
			c := session(b, proxy.Addr, user)
			timed(b, c, "SELECT INBOX")
			timed(b, c, `STORE 1 +FLAGS (\Flagged)`)
			lags = append(lags, s.awaitFiles(user, "*:2,F*", 1))
			timed(b, c, "LOGOUT")
		}
		fmt.Printf("flags follow within %.0f ms; the replicator has had %d MB\n", slices.Max(lags), (&peer{process: replicator}).total("status", "VmHWM:")/1000)
	})
	began := time.Now()
	var failing sync.WaitGroup
	failing.Go(func() { run("failover", "old") })
	lab.WaitUntil(b, "a login", func() bool {
		c := lab.Dial(b, proxy.Addr)
		defer c.Close()
		reply, _ := c.Try("LOGIN " + s.users[len(s.users)-1] + " " + lab.Password)
		return reply.Status == "OK" && c.Do("SELECT INBOX").Status == "OK"
	})
	fmt.Printf("a waiting user is served after %.1f s\n", time.Since(began).Seconds())
	failing.Wait()
	s.primary.Start(b)
	run("failback", "old")
}
