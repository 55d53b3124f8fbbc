package standby

import (
	"bufio"
	"context"
	"flag"
	"fmt"
	"net"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/lab"
)

var (
	killCount = flag.Int("kills", 5, "how often the primary is killed")
	userCount = flag.Int("users", 10, "the users of the outage in the runbook")
)

// A ledger has the subjects of the messages that the proxy has acknowledged, by user.
type ledger struct {
	mu           sync.Mutex
	acknowledged map[string][]string
	sentCount    int
}

func (l *ledger) countAcknowledged() (count int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, subjects := range l.acknowledged {
		count += len(subjects)
	}
	return count
}

// startLoad delivers and appends to users in turn, from three senders. stop waits for the requests under way.
func (p *pair) startLoad(l *ledger, users []string, senderRate rate.Limit) (stop func()) {
	ctx, cancel := context.WithCancel(p.Context())
	var senders sync.WaitGroup
	for _, send := range []func(user, body string) error{p.tryDeliver, p.tryDeliver, p.tryAppend} {
		senders.Go(func() {
			for limiter := rate.NewLimiter(senderRate, 1); limiter.Wait(ctx) == nil; {
				l.mu.Lock()
				l.sentCount++
				user, subject := users[l.sentCount%len(users)], fmt.Sprintf("number %d.", l.sentCount)
				l.mu.Unlock()
				if send(user, lab.NewMessage(subject).Body) == nil {
					l.mu.Lock()
					l.acknowledged[user] = append(l.acknowledged[user], subject)
					l.mu.Unlock()
				}
			}
		})
	}
	stop = func() { cancel(); senders.Wait() }
	p.Cleanup(stop)
	return stop
}

// tryDialogue sends each command, and fails unless the last line of its reply starts with what follows it.
func tryDialogue(address string, steps ...string) error {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		return err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(lab.Timeout))
	lines := bufio.NewScanner(conn)
	lines.Scan()
	for step := range slices.Chunk(steps, 2) {
		fmt.Fprint(conn, step[0]+"\r\n")
		for lines.Scan() {
			if !strings.HasPrefix(lines.Text(), "* ") && !strings.HasPrefix(lines.Text(), "250-") {
				break
			}
		}
		if !strings.HasPrefix(lines.Text(), step[1]) {
			return fmt.Errorf("got %q", lines.Text())
		}
	}
	return nil
}

func (p *pair) tryDeliver(user, body string) error {
	return tryDialogue(p.proxy.AddrOf("lmtp"), "LHLO mx", "250", "MAIL FROM:<a@example.net>", "250", "RCPT TO:<"+user+">", "250", "DATA", "354", body+".", "250")
}

func (p *pair) tryAppend(user, body string) error {
	return tryDialogue(p.proxy.Addr, "a LOGIN "+user+" "+lab.Password, "a OK", fmt.Sprintf("b APPEND INBOX {%d+}\r\n%s", len(body), body), "b OK")
}

func (p *pair) awaitMore(l *ledger, count int) {
	p.Helper()
	target := l.countAcknowledged() + count
	lab.WaitUntil(p, "more mail to be acknowledged", func() bool { return l.countAcknowledged() >= target })
}

// expectLedger fails unless a session has each acknowledged message of its user exactly once.
func expectLedger(t *testing.T, c *lab.Client, subjects []string) {
	t.Helper()
	defer c.Close()
	copies := map[string]int{}
	for _, subject := range readView(c, "INBOX").subjects {
		copies[subject]++
	}
	for _, subject := range subjects {
		if copies[subject] != 1 {
			t.Fatalf("there are %d copies of the acknowledged message %q", copies[subject], subject)
		}
	}
}

func TestKillingThePrimaryLosesNoAcknowledgedMail(t *testing.T) {
	t.Parallel()
	lab.Slow(t)
	p, l := newPair(t, dovecot, dovecot), &ledger{acknowledged: map[string][]string{}}
	relay, dir := lab.StartRelay(t, p.proxy.Addr), lab.Dir(t)
	config := lab.WriteFile(t, dir, "mbsyncrc", fmt.Sprintf("FSync no\n\nIMAPStore far\nHost 127.0.0.1\nPort %s\nUser %s\nPass %s\nSSLType None\nAuthMechs LOGIN\nDisableExtension COMPRESS=DEFLATE\n\n"+
		"MaildirStore near\nInbox %s/INBOX\n\nChannel all\nFar :far:\nNear :near:\nCreate Near\nSyncState *\n", lab.Port(relay.Addr), p.User, lab.Password, dir))
	expectAll := func() {
		t.Helper()
		expectLedger(t, p.login(p.User), l.acknowledged[p.User])
		lab.Run(t, exec.Command(lab.RequireProgram(t, "mbsync"), "--all", "--config", config))
	}
	p.startReplicator()
	for round := range *killCount {
		expectAll()
		stop := p.startLoad(l, []string{p.User}, 100)
		p.awaitMore(l, 3+round%5)
		p.primary.Kill()
		p.Expect("failover old", 0, "...")
		p.awaitMore(l, 2)
		stop()
		expectAll()
		p.primary.Start(t)
		p.Expect("failback old", 0, "...")
		p.awaitBuckets("in_sync", routing.Buckets)
	}
	expectAll()
	traffic := relay.Traffic(lab.ToClient)
	for _, subject := range l.acknowledged[p.User] {
		if count := strings.Count(traffic, "This is about "+subject); count != 1 {
			t.Errorf("mbsync has fetched %q %d times", subject, count)
		}
	}
	t.Logf("%d kills, %d acknowledged messages", *killCount, l.countAcknowledged())
}

// It takes the steps of the runbook in docs/guides/standby.md.
func TestAnOutageUnderLoad(t *testing.T) {
	forEachPair(t, func(t *testing.T, p *pair) {
		lab.Slow(t)
		l, users := &ledger{acknowledged: map[string][]string{}}, []string{p.User}
		for len(users) < *userCount {
			users = append(users, lab.NewUser(t))
			p.addUser(users[len(users)-1])
		}
		restore := p.primary.BackUp(t)
		p.startReplicator()
		stop := p.startLoad(l, users, 5) // A rate that saturates the machine would outrun failback.
		p.awaitMore(l, len(users))
		p.primary.Kill()
		p.Expect("failover old", 0, "...new now serves 256 of the 256 buckets of old...")
		p.awaitMore(l, len(users))
		restore()
		p.Expect("failback old", 0, "old serves 256 of its 256 buckets...")
		p.awaitMore(l, 10)
		stop()
		p.Expect("replicate --once", 0, "new is in sync with old.")
		for _, user := range users {
			expectLedger(t, p.primary.Login(t, user), l.acknowledged[user])
			expectLedger(t, p.standby.Login(t, user), l.acknowledged[user])
		}
		p.Expect("audit", 0, "...")
	})
}
