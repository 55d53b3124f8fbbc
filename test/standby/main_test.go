// Package standby tests replication, failover, failback and undelete on real servers.
package standby

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestMain(m *testing.M) { lab.Main(m) }

// A pair is the backend "old" with its standby "new", in a cluster of its own, and one proxy.
type pair struct {
	*rig.LiveCluster
	primary, standby *lab.Server
	proxy            *lab.Proxy
}

const (
	dovecot = "Dovecot"
	cyrus   = "Cyrus"
)

func startServer(t *testing.T, product string) *lab.Server {
	t.Helper()
	if product == cyrus {
		return lab.StartCyrus(t, lab.CyrusOptions{Endpoints: true, Production: lab.IsProductionRun()})
	}
	return lab.StartDovecot(t, lab.DovecotOptions{Control: true, Endpoints: true, Production: lab.IsProductionRun()})
}

func formatEntry(s *lab.Server) string { return s.Entry("master: cluster", s.Control(), s.Fields()) }

// newPair starts the servers, gives the user an empty INBOX on the primary, and starts no replicator.
func newPair(t *testing.T, primary, standby string) *pair {
	t.Helper()
	p := &pair{LiveCluster: rig.NewLiveCluster(t, lab.SharedConsul(t), nil), primary: startServer(t, primary), standby: startServer(t, standby)}
	p.Put("backends/old", formatEntry(p.primary))
	p.Put("backends/new", formatEntry(p.standby))
	p.addUser(p.User)
	p.proxy = p.StartProxy("proxy", rig.AllProtocols)
	p.Expect("backend set old --standby new", 0, "Changed the backend old.")
	return p
}

func (p *pair) addUser(user string) {
	p.Helper()
	p.primary.AddUser(p, user, lab.Password)
	p.standby.AddUser(p, user, lab.Password)
	c := p.primary.Login(p, user)
	c.OK("SELECT INBOX")
	c.Close()
}

// forEachPair runs a test with each product as the primary and as the standby. Only a full run has all four pairs.
func forEachPair(t *testing.T, test func(t *testing.T, p *pair)) {
	t.Parallel()
	for i, products := range [][2]string{{dovecot, dovecot}, {cyrus, dovecot}, {dovecot, cyrus}, {cyrus, cyrus}} {
		t.Run(products[0]+" to "+products[1], func(t *testing.T) {
			if t.Parallel(); i > 0 {
				lab.Slow(t)
			}
			test(t, newPair(t, products[0], products[1]))
		})
	}
}

// startReplicator returns once the proxy takes every bucket for being in sync.
func (p *pair) startReplicator() *lab.Process {
	p.Helper()
	replicator := lab.Start(p, lab.Imapproxy(p, "replicate", "--config", p.Config))
	p.awaitBuckets("in_sync", routing.Buckets)
	return replicator
}

func (p *pair) awaitBuckets(state string, expected int) {
	p.Helper()
	lab.WaitUntil(p, fmt.Sprintf("%d buckets to be %s", expected, state), func() bool {
		return int(p.proxy.Metric(p, "imapproxy_standby_buckets", `"old"`, state)) == expected
	})
}

func (p *pair) deliver(user string, m lab.Message) {
	p.Helper()
	mx := rig.DialLMTP(p.T, p.proxy.AddrOf("lmtp"))
	defer mx.Close()
	if reply := rig.Deliver(p.T, mx, m.Body, user)[0]; reply[0] != '2' {
		p.Fatalf("the delivery to %s was answered with %s", user, reply)
	}
}

// login waits until the proxy has found out that the user's backend is up again.
func (p *pair) login(user string) (c *lab.Client) {
	p.Helper()
	lab.WaitUntil(p, "a login", func() bool {
		c = lab.Dial(p, p.proxy.Addr)
		reply, err := c.Try("LOGIN " + user + " " + lab.Password)
		return err == nil && reply.Status == "OK"
	})
	return c
}

// A view is what a client caches of a mailbox: its UIDVALIDITY, and the subject under each UID.
type view struct {
	validity string
	subjects map[int]string
}

var (
	validityCode = regexp.MustCompile(`\[UIDVALIDITY (\d+)\]`)
	uidItem      = regexp.MustCompile(`UID (\d+)`)
	subjectLine  = regexp.MustCompile(`Subject: ([^\r]*)`)
)

func readView(c *lab.Client, mailbox string) view {
	v := view{validityCode.FindStringSubmatch(strings.Join(c.OK("EXAMINE "+lab.Quote(mailbox)).Untagged, " "))[1], map[int]string{}}
	for _, response := range c.OK("UID FETCH 1:* (BODY.PEEK[HEADER.FIELDS (SUBJECT)])").Untagged {
		if subject := subjectLine.FindStringSubmatch(response); subject != nil {
			uid, _ := strconv.Atoi(uidItem.FindStringSubmatch(response)[1])
			v.subjects[uid] = subject[1]
		}
	}
	return v
}

// expectKept fails if a client that has cached earlier would have to fetch any of it again.
func (v view) expectKept(t *testing.T, earlier view) {
	t.Helper()
	if v.validity != earlier.validity {
		t.Errorf("the UIDVALIDITY has changed from %s to %s", earlier.validity, v.validity)
	}
	for uid, subject := range earlier.subjects {
		if v.subjects[uid] != subject {
			t.Errorf("UID %d was %q, and is now %q", uid, subject, v.subjects[uid])
		}
	}
}

func (v view) expectSubjects(t *testing.T, expected ...string) {
	t.Helper()
	if got := slices.Sorted(maps.Values(v.subjects)); !slices.Equal(got, slices.Sorted(slices.Values(expected))) {
		t.Errorf("the mailbox has %q, expected %q", got, expected)
	}
}
