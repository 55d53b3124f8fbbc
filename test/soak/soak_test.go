//go:build soak

package soak

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
)

var (
	soakTime    = flag.Duration("soak.time", time.Minute, "how long the clients work")
	soakClients = flag.Int("soak.clients", 200, "how many there are")
	soakSeed    = flag.Uint64("soak.seed", 1, "decides the commands and the faults, though not how they interleave")
)

// heapSlack allows for what a proxy keeps by design, such as cached listings and metrics.
const heapSlack = 4 << 20

func TestSoak(t *testing.T) {
	home, archive := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2)
	relays := []*lab.Relay{lab.StartRelay(t, home.Addr), lab.StartRelay(t, archive.Addr)}
	cluster := lab.Cluster{
		Backends: map[string]string{"home": relays[0].Entry(), "archive": relays[1].Entry()},
		Routes:   map[string]string{"default": "home"},
	}
	var totals soakTotals
	users := make([]*soakUser, *soakClients)
	for i := range users {
		users[i] = &soakUser{name: lab.NewUser(t), random: rand.New(rand.NewPCG(*soakSeed, uint64(i))), totals: &totals}
		cluster.Routes["user/"+users[i].name+"/Archive"] = "archive"
		c := archive.Login(t, users[i].name)
		c.Create("Archive")
		c.Close()
	}
	proxy := lab.StartProxy(t, cluster.YAML()+"limits: {connect_timeout: 20s, backend_timeout: 20s, slow_command_timeout: 20s}\nlog: {level: error}\n")
	before := measureFootprint(t, proxy)

	ctx, cancel := context.WithTimeout(t.Context(), *soakTime)
	defer cancel()
	var all sync.WaitGroup
	for _, u := range users {
		all.Go(func() { t.Run(u.name, func(t *testing.T) { u.work(ctx, t, proxy) }) })
	}
	faults := breakThings(ctx, relays)
	all.Wait()

	for _, u := range users {
		u.expectNothingMissing(t, home, archive)
	}
	var after footprint
	defer func() {
		t.Logf("%d faults; %d sessions, %d commands done and %d broken; %d messages acknowledged", faults,
			totals.sessions.Load(), totals.done.Load(), totals.broken.Load(), totals.acknowledged.Load())
		t.Logf("%v backend connections were lost, and %v deadlines passed", proxy.Metric(t, "imapproxy_backend_errors_total"), proxy.Metric(t, "imapproxy_limit_hits_total"))
		t.Logf("before: %+v; after: %+v", before, after)
	}()
	lab.WaitUntil(t, "the proxy to be back at its baseline", func() bool {
		after = measureFootprint(t, proxy)
		return after.sessions == 0 && after.goroutines <= before.goroutines && after.descriptors <= before.descriptors && after.heap <= before.heap+heapSlack
	})
	if proxy.Metric(t, "imapproxy_panics_total") > 0 {
		t.Error("the proxy panicked")
	}
	if totals.broken.Load() == 0 || totals.done.Load() < totals.broken.Load() || totals.acknowledged.Load() < int64(len(users)) {
		t.Error("too few commands failed, or too few worked, for the soak to show anything")
	}
}

type soakTotals struct{ sessions, done, broken, acknowledged atomic.Int64 }

type footprint struct{ sessions, goroutines, descriptors, heap int }

// measureFootprint takes the least of many readings, whose own garbage makes the collector run.
func measureFootprint(t *testing.T, proxy *lab.Proxy) footprint {
	least := func(name string) int {
		value := proxy.Metric(t, name)
		for range 30 {
			value = min(value, proxy.Metric(t, name))
		}
		return int(value)
	}
	return footprint{least("imapproxy_sessions"), least("go_goroutines"), least("process_open_fds"), least("go_memstats_heap_alloc_bytes")}
}

// breakThings returns how many faults struck.
func breakThings(ctx context.Context, relays []*lab.Relay) (faults int) {
	random := rand.New(rand.NewPCG(*soakSeed, 1<<63))
	for ctx.Err() == nil {
		relay := relays[random.IntN(len(relays))]
		outage := random.IntN(400) == 0
		if relay.Refuse(outage); outage {
			relay.CutAll()
		}
		trap := relay.Inject(lab.Fault{Direction: lab.Direction(random.IntN(2)), Bytes: random.IntN(3000), Action: lab.Action(random.IntN(3))})
		time.AfterFunc(time.Duration(random.IntN(25_000))*time.Millisecond, trap.Resume)
		time.Sleep(100 * time.Millisecond)
		if relay.Refuse(false); outage || trap.Triggered() {
			faults++
		}
	}
	return faults
}

type soakUser struct {
	name         string
	random       *rand.Rand
	totals       *soakTotals
	acknowledged []string
}

var soakOwner = regexp.MustCompile(`owner=(\w+);`)

func (u *soakUser) work(ctx context.Context, t *testing.T, proxy *lab.Proxy) {
	for u.pause(ctx) {
		c := lab.Dial(t, proxy.Addr)
		u.totals.sessions.Add(1)
		if loggedIn, _ := u.try(t, c, "LOGIN "+u.name+" "+lab.Password); loggedIn {
			for u.step(t, c) && u.pause(ctx) {
				continue
			}
		}
		c.Close()
	}
}

func (u *soakUser) pause(ctx context.Context) bool {
	select {
	case <-time.After(time.Duration(u.random.IntN(1500)) * time.Millisecond):
		return true
	case <-ctx.Done():
		return false
	}
}

// step reports whether the session goes on.
func (u *soakUser) step(t *testing.T, c *lab.Client) (alive bool) {
	boxes := []string{"INBOX", "Archive"}
	pick := u.random.IntN(2)
	here, there := boxes[pick], boxes[1-pick]
	body := fmt.Sprintf("Subject: %d\r\n\r\n", u.random.Uint64()) + strings.Repeat("owner="+u.name+";\r\n", 1<<u.random.IntN(14))
	switch n := u.random.IntN(40); {
	case n == 0: // The client vanishes in mid-message.
		_, _ = fmt.Fprintf(c.Conn(), "a APPEND %s {%d+}\r\n%s", here, len(body), body[:len(body)/2])
	case n == 1: // Or in mid-download.
		_, _ = fmt.Fprintf(c.Conn(), "a SELECT %s\r\nb FETCH 1:* BODY[]\r\n", here)
	case n < 18:
		var stored bool
		if stored, alive = u.try(t, c, "APPEND "+here+" "+lab.Literal(body)); stored {
			u.acknowledged = append(u.acknowledged, body)
			u.totals.acknowledged.Add(1)
		}
	case n < 22:
		_, alive = u.try(t, c, `LIST "" *`)
	default:
		var selected bool
		if selected, alive = u.try(t, c, "SELECT "+here); selected {
			commands := []string{"UID FETCH 1:* BODY[]", "UID MOVE 1:* " + there, "UID COPY * " + there, "UID SEARCH TEXT owner"}
			_, alive = u.try(t, c, commands[u.random.IntN(len(commands))])
		}
	}
	return alive
}

func (u *soakUser) try(t *testing.T, c *lab.Client, command string) (ok, alive bool) {
	reply, err := c.Try(command)
	if err != nil && (strings.Contains(err.Error(), "unexpected response") || strings.Contains(err.Error(), "timeout")) ||
		strings.Contains(reply.Text, "AUTHENTICATIONFAILED") {
		t.Errorf("%.50q: %.200q, %v", command, reply, err)
	}
	for _, owner := range soakOwner.FindAllStringSubmatch(reply.String(), -1) {
		if owner[1] != u.name {
			t.Fatalf("%s was sent the mail of %s", u.name, owner[1])
		}
	}
	if ok = reply.Status == "OK"; ok {
		u.totals.done.Add(1)
	} else {
		u.totals.broken.Add(1)
	}
	return ok, err == nil
}

func (u *soakUser) expectNothingMissing(t *testing.T, home, archive *lab.Server) {
	var stored string
	for mailbox, server := range map[string]*lab.Server{"INBOX": home, "Archive": archive} {
		c := server.Login(t, u.name)
		c.OK("EXAMINE " + mailbox)
		stored += c.OK("UID FETCH 1:* BODY[]").String()
		c.Close()
	}
	for _, body := range u.acknowledged {
		if !strings.Contains(stored, lab.Literal(body)) {
			t.Errorf("%s has lost %.40q", u.name, body)
		}
	}
}
