package operations

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emersion/go-imap/v2"
	"github.com/emersion/go-imap/v2/imapclient"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A correspondent appends messages and reads them back through one proxy, and
// connects again whenever it has to. It never sends a message twice.
type correspondent struct {
	user, addr string
	rounds     atomic.Int64

	sent                 int
	acknowledged, absent []string
}

func (c *correspondent) run(ctx context.Context) {
	for ctx.Err() == nil {
		if client, err := imapclient.DialInsecure(c.addr, nil); err == nil {
			if client.Login(c.user, lab.Password).Wait() == nil {
				for ctx.Err() == nil && c.round(client) == nil {
					c.rounds.Add(1)
					pace(ctx)
				}
			}
			_ = client.Close()
		}
		pace(ctx)
	}
}

// pace bounds the load.
func pace(ctx context.Context) {
	select {
	case <-ctx.Done():
	case <-time.After(30 * time.Millisecond):
	}
}

func (c *correspondent) round(client *imapclient.Client) error {
	c.sent++
	subject := fmt.Sprintf("%s-%s-%d.", c.user, lab.Port(c.addr), c.sent)
	body := "From: a@example.org\r\nSubject: " + subject + "\r\n\r\nText\r\n"
	command := client.Append("INBOX", int64(len(body)), nil)
	_, _ = command.Write([]byte(body)) // Wait reports any failure.
	_ = command.Close()
	if _, err := command.Wait(); err != nil {
		return err
	}
	c.acknowledged = append(c.acknowledged, subject)
	if _, err := client.Select("INBOX", nil).Wait(); err != nil {
		return err
	}
	found, err := client.UIDSearch(&imap.SearchCriteria{Header: []imap.SearchCriteriaHeaderField{{Key: "Subject", Value: subject}}}, nil).Wait()
	if err == nil && len(found.AllUIDs()) != 1 {
		c.absent = append(c.absent, subject)
	}
	return err
}

func TestNoAcknowledgedMessageIsLostOrDoubled(t *testing.T) {
	t.Parallel()
	consul, cyrus := lab.StartConsul(t, lab.ConsulOptions{Durable: true}), lab.Shared(t, lab.CyrusAlt)
	// In a Maildir, a Dovecot that is killed can leave a lock file that stands for two minutes.
	nfs1 := lab.StartDovecot(t, lab.DovecotOptions{Format: "sdbox"})
	members := map[string]*lab.Server{"nfs1": nfs1, "nfs2": lab.StartDovecot(t, lab.DovecotOptions{StorageOf: nfs1, Format: "sdbox"})}
	c := rig.NewLiveCluster(t, consul, map[string]string{"old": cyrus.Addr, "new": lab.Shared(t, lab.Dovecot1).Addr, "nfs1": nfs1.Addr, "nfs2": members["nfs2"].Addr})
	pooled := lab.NewUser(t)
	c.Put("routes/user/"+pooled, "{pool: [nfs1, nfs2]}")
	proxies := []*lab.Proxy{c.StartProxy("one", "state_dir: state", withPIDFile), c.StartProxy("two", "state_dir: state")}

	ctx, stop := context.WithTimeout(t.Context(), 3*lab.Timeout)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	var clients []*correspondent
	for _, proxy := range proxies {
		for _, user := range []string{c.User, pooled} {
			client := &correspondent{user: user, addr: proxy.Addr}
			clients = append(clients, client)
			running.Go(func() { client.run(ctx) })
		}
	}
	allGoOn := func(when string) {
		for _, client := range clients {
			goal := client.rounds.Load() + 3
			lab.WaitUntil(t, client.user+" to go on "+when, func() bool { return client.rounds.Load() >= goal })
		}
	}

	allGoOn("at the start")
	consul.Kill()
	allGoOn("without Consul")
	consul.Start(t)
	located := rig.FromJSON[struct{ Backends []struct{ Name string } }](t, c.Expect("route get --json user/"+pooled, 0, "..."))
	members[located.Backends[0].Name].Kill()
	allGoOn("without a member of the pool")
	// The old process keeps its sessions, so the move has three to wait for.
	upgradeProcess(t, proxies[0])
	allGoOn("after the upgrade")
	c.Move("", 0, "Moved ...Proxies that have confirmed: 3...", "--confirm-timeout=30s")
	allGoOn("after the move")
	stop()
	running.Wait()

	stored := map[string]int{}
	for user, server := range map[string]*lab.Server{c.User: lab.Shared(t, lab.Dovecot1), pooled: members[located.Backends[1].Name]} {
		for _, message := range server.Login(t, user).Messages("INBOX") {
			stored[regexp.MustCompile(`Subject: (\S+)`).FindStringSubmatch(message.Body)[1]]++
		}
	}
	for subject, n := range stored {
		if n > 1 {
			t.Errorf("%s is there %d times", subject, n)
		}
	}
	for _, client := range clients {
		if lost := slices.DeleteFunc(slices.Clone(client.acknowledged), func(subject string) bool { return stored[subject] > 0 }); len(lost) > 0 {
			t.Errorf("acknowledged, but lost: %s", strings.Join(lost, " "))
		}
		if len(client.absent) > 0 {
			t.Errorf("acknowledged, but not read back once: %s", strings.Join(client.absent, " "))
		}
		t.Logf("%s through %s: %d sent, %d acknowledged", client.user, client.addr, client.sent, len(client.acknowledged))
	}
}
