// Package invisible tests that no client can tell when its mail moves: UIDs stay the same, and sessions go on.
package invisible

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestMain(m *testing.M) { lab.Main(m) }

// A move is a user who lives on the backend "old", with a direct session there and one on "new".
type move struct {
	*rig.LiveCluster
	from, to *lab.Server
}

// newMove gives each backend that can have one a control entry.
func newMove(t *testing.T, consul *lab.Consul, from, to *lab.Server) move {
	t.Helper()
	c := rig.NewLiveCluster(t, consul, nil)
	for name, s := range map[string]*lab.Server{"old": from, "new": to} {
		c.Put("backends/"+name, s.Entry("master: cluster", s.Control()))
	}
	return move{c, from, to}
}

func (m move) onOld() *lab.Client { return m.from.Login(m.T, m.User) }
func (m move) onNew() *lab.Client { return m.to.Login(m.T, m.User) }

// keepingUIDs moves the user to a backend.
func (m move) keepingUIDs(backend string) {
	m.Helper()
	m.Expect("move --keep-uids user/"+m.User+" "+backend, 0, "Moved ... UIDs are the same...")
}

// forPairs runs a test from Dovecot to Cyrus and from Cyrus to Dovecot. The two Debian
// releases of make test-all together run it from each product to each, once.
func forPairs(t *testing.T, test func(*testing.T, move)) {
	t.Parallel()
	consul, products := lab.SharedConsul(t), lab.Products()
	isDefault := func(kind lab.Kind) bool {
		return kind == lab.DefaultDebian().Dovecot() || kind == lab.DefaultDebian().Cyrus()
	}
	for _, from := range products {
		for _, to := range products {
			selected := isDefault(from) && isDefault(to) && from != to
			if lab.IsFullRun() {
				selected = isDefault(from) || isDefault(to)
			}
			if !selected {
				continue
			}
			t.Run(fmt.Sprint(from, " to ", to), func(t *testing.T) {
				t.Parallel()
				if from == to {
					to = to.Second()
				}
				test(t, newMove(t, consul, lab.Shared(t, from), lab.Shared(t, to)))
			})
		}
	}
}

// fill appends messages in one command.
func fill(c *lab.Client, mailbox string, count int) {
	var command strings.Builder
	for i := range count {
		body := lab.NewMessage(fmt.Sprint(mailbox, " ", i)).Body
		fmt.Fprintf(&command, " {%d+}\r\n%s", len(body), body)
	}
	c.OK("APPEND " + lab.Quote(mailbox) + command.String())
}

func expunge(c *lab.Client, mailbox, uids string) {
	c.OK("SELECT " + lab.Quote(mailbox))
	c.OK("UID STORE " + uids + ` +FLAGS (\Deleted)`)
	c.OK("CLOSE")
}

func statusItem(c *lab.Client, mailbox, item string) int {
	reply := c.OK("STATUS " + lab.Quote(mailbox) + " (" + item + ")")
	n, _ := strconv.Atoi(regexp.MustCompile(item + ` (\d+)`).FindStringSubmatch(reply.String())[1])
	return n
}

// A cache is what a client keeps of a mailbox between sessions.
type cache struct {
	validity, next, modSeq int
	messages               []lab.Message
	known                  []rig.Mirrored
}

func cacheOf(t *testing.T, c *lab.Client, mailbox string) (k cache) {
	t.Helper()
	k.validity, k.next = statusItem(c, mailbox, "UIDVALIDITY"), statusItem(c, mailbox, "UIDNEXT")
	hasModSeq := strings.Contains(c.OK("CAPABILITY").String(), "CONDSTORE")
	if hasModSeq {
		k.modSeq = statusItem(c, mailbox, "HIGHESTMODSEQ")
	}
	mirror := rig.NewMirror(t, c, mailbox)
	if hasModSeq && len(mirror.Messages) > 0 {
		mirror.OK("FETCH 1:* (MODSEQ)")
	}
	k.known, k.messages = mirror.Messages, c.Messages(mailbox)
	c.OK("CLOSE")
	return k
}

// expectKept compares a mailbox with what it was.
func expectKept(t *testing.T, before cache, c *lab.Client, mailbox string) {
	t.Helper()
	now := cacheOf(t, c, mailbox)
	if now.validity != before.validity || now.next != before.next || now.modSeq < before.modSeq || len(now.known) != len(before.known) {
		t.Fatalf("%s has UIDVALIDITY %d, UIDNEXT %d, HIGHESTMODSEQ %d and %d messages, after %d, %d, %d and %d", mailbox,
			now.validity, now.next, now.modSeq, len(now.known), before.validity, before.next, before.modSeq, len(before.known))
	}
	for i, was := range before.known {
		if is := now.known[i]; is.UID != was.UID || is.ModSeq < was.ModSeq || !now.messages[i].Equal(before.messages[i]) {
			t.Fatalf("%s has %v %v in place of %v %v", mailbox, is, now.messages[i], was, before.messages[i])
		}
	}
}

// expectResync comes back as a QRESYNC client with a cache, and checks that it ends up right.
func expectResync(t *testing.T, k cache, s *lab.Server, user, mailbox string) {
	t.Helper()
	flags := map[int]string{}
	for _, m := range k.known {
		flags[m.UID] = m.Flags
	}
	c := s.Login(t, user)
	c.OK("ENABLE QRESYNC")
	mirror := rig.NewMirrorWith(t, c, fmt.Sprintf("SELECT %s (QRESYNC (%d %d))", lab.Quote(mailbox), k.validity, k.modSeq), func(response string) {
		if set, ok := strings.CutPrefix(response, "* VANISHED (EARLIER) "); ok {
			for _, uid := range rig.ParseSet(set) {
				delete(flags, uid)
			}
		}
	})
	for _, m := range mirror.Messages {
		if m.UID != 0 {
			flags[m.UID] = m.Flags
		}
	}
	truth := cacheOf(t, s.Login(t, user), mailbox).known
	for _, m := range truth {
		if flags[m.UID] != m.Flags {
			t.Errorf("%s: the client has UID %d as %q, want %s", mailbox, m.UID, flags[m.UID], m.Flags)
		}
	}
	if len(flags) != len(truth) {
		t.Errorf("%s: the client has %d messages, want %d", mailbox, len(flags), len(truth))
	}
}
