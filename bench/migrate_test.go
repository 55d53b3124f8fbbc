package bench

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/consul/api"
	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/test/lab"
)

var (
	migrants   = flag.Int("users", 1000, "how many users BenchmarkMigrate moves; over a slow link, a fifth as many")
	bystanders = flag.Int("routes", 0, "how many other users have a route meanwhile")
)

// migrationParallelism is how many users each contestant copies at a time.
const migrationParallelism = 4

// BenchmarkMigrate compares a migration to Dovecot with a loop of doveadm backup. Each user
// has 100 messages of 4 KB in three mailboxes. A tenth of them are in IDLE through the proxy.
func BenchmarkMigrate(b *testing.B) {
	for _, product := range []string{"Cyrus", "Dovecot"} {
		b.Run(product+"/plain", func(b *testing.B) { measureMigration(b, product, "", 0) })
		b.Run(product+"/fsync", func(b *testing.B) { measureMigration(b, product, "mail_fsync = optimized", 0) })
		b.Run(product+"/20ms", func(b *testing.B) { measureMigration(b, product, "", 20*time.Millisecond) })
	}
}

func measureMigration(b *testing.B, product, settings string, roundTrip time.Duration) {
	options := lab.DovecotOptions{Control: true, Extra: settings}
	copied, destination := lab.StartDovecot(b, options), lab.StartDovecot(b, options)
	var source *lab.Server
	if product == "Cyrus" {
		source = lab.StartCyrus(b, lab.CyrusOptions{})
	} else {
		source = lab.StartDovecot(b, lab.DovecotOptions{Control: true})
	}
	proxy, consul := startMoves(b, source, destination, roundTrip)
	sourceAddress := addRoundTrip(b, source.Addr, source, roundTrip)
	if *bystanders > 0 {
		var routes strings.Builder
		for i := range *bystanders {
			fmt.Fprintf(&routes, "user/other%d,new\n", i)
		}
		lab.Run(b, lab.Imapproxy(b, "route", "import", lab.WriteFile(b, proxy.Dir, "routes.csv", routes.String()), "--config", proxy.Config))
	}
	userCount := *migrants
	if roundTrip > 0 {
		userCount = (userCount + 4) / 5
	}
	users := addSmallUsers(b, source, userCount, product == "Dovecot")
	for i := 0; i < len(users); i += 10 {
		proxy.Login(b, users[i]).Run("C: a SELECT INBOX\nS: ...\nS: a OK ...\nC: b IDLE\nS: + ...")
	}

	times, start := samples{}, time.Now()
	var loop errgroup.Group
	loop.SetLimit(migrationParallelism)
	for _, user := range users {
		loop.Go(func() error {
			output, err := pullWithDoveadm(sourceAddress, copied, user).CombinedOutput()
			if err != nil {
				return fmt.Errorf("doveadm: %w\n%s", err, output)
			}
			return nil
		})
	}
	if err := loop.Wait(); err != nil {
		b.Fatal(err)
	}
	times.add("doveadm backup", time.Since(start).Seconds()*1e3)

	parts, cpuBefore := map[string]int{"source": source.PID(), "destination": destination.PID(), "proxy": proxy.PID(), "consul": consul.PID()}, map[string]time.Duration{}
	for part, pid := range parts {
		cpuBefore[part] = readFamilyCPU(pid)
	}
	command := lab.Imapproxy(b, "migrate", "--from", "old", "--to", "new", "--parallel", fmt.Sprint(migrationParallelism), "--config", proxy.Config)
	stopTimingHolds := startTimingHolds(b, consul)
	migrate := lab.Start(b, command)
	start = time.Now()
	for ticks := time.Tick(20 * time.Millisecond); !migrate.Exited(); { // Wait has a timeout.
		<-ticks
	}
	if migrate.Wait(b) != 0 {
		b.Fatal(migrate.Log())
	}
	times.add(ours, time.Since(start).Seconds()*1e3)
	holds := stopTimingHolds()
	b.ReportMetric(holds[len(holds)*99/100].Seconds()*1e3, "hold-p99-ms")
	reportPerUser := func(part string, cpu time.Duration) {
		b.ReportMetric(cpu.Seconds()*1e3/float64(len(users)), part+"-ms/user")
	}
	for part, pid := range parts {
		reportPerUser(part, readFamilyCPU(pid)-cpuBefore[part])
	}
	reportPerUser("mover", command.ProcessState.UserTime()+command.ProcessState.SystemTime())
	for _, server := range []*lab.Server{copied, destination} {
		for mailbox, count := range smallUserMailboxes {
			if got := len(server.Login(b, users[len(users)-1]).Messages(mailbox)); got != count {
				b.Fatalf("%s has %d messages, expected %d", mailbox, got, count)
			}
		}
	}
	compare(b, times, "doveadm backup")
}

// startTimingHolds watches the holds in Consul. stop returns how long each has lasted, in ascending order.
func startTimingHolds(b *testing.B, consul *lab.Consul) (stop func() []time.Duration) {
	client, err := api.NewClient(&api.Config{Address: consul.Addr})
	if err != nil {
		b.Fatal(err)
	}
	ctx, cancel := context.WithCancel(b.Context())
	var (
		watcher   sync.WaitGroup
		durations []time.Duration
	)
	watcher.Go(func() {
		takenAt := map[string]time.Time{}
		for index := uint64(0); ; {
			keys, meta, err := client.KV().Keys("imapproxy/holds/", "", (&api.QueryOptions{WaitIndex: index}).WithContext(ctx))
			if err != nil {
				return
			}
			index = meta.LastIndex
			for _, key := range keys {
				takenAt[key] = cmp.Or(takenAt[key], time.Now())
			}
			for key, start := range takenAt {
				if !slices.Contains(keys, key) {
					durations = append(durations, time.Since(start))
					delete(takenAt, key)
				}
			}
		}
	})
	return func() []time.Duration {
		cancel()
		if watcher.Wait(); len(durations) == 0 {
			b.Fatal("no hold was seen")
		}
		slices.Sort(durations)
		return durations
	}
}

// smallUserMailboxes has the number of messages in each mailbox.
var smallUserMailboxes = map[string]int{"INBOX": 60, "Sent": 30, "Work": 10}

func addSmallUsers(b *testing.B, server *lab.Server, count int, needsEntry bool) []string {
	users := make([]string, count)
	for i := range users {
		if users[i] = lab.NewUser(b); needsEntry {
			server.AddUser(b, users[i], lab.Password)
		}
		c := session(b, server.Addr, users[i])
		for mailbox, messageCount := range smallUserMailboxes {
			if mailbox != "INBOX" {
				timed(b, c, "CREATE "+mailbox)
			}
			fillMailbox(b, c, mailbox, users[i], messageCount, 4096, false)
		}
		timed(b, c, "LOGOUT")
	}
	return users
}
