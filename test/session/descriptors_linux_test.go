package session

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// limitDescriptors lowers the limit of a proxy that this test has started.
func limitDescriptors(t *testing.T, proxy *lab.Proxy, n int) {
	t.Helper()
	var limit unix.Rlimit
	rig.NoError(t, unix.Prlimit(proxy.PID(), unix.RLIMIT_NOFILE, nil, &limit))
	limit.Cur = uint64(n)
	rig.NoError(t, unix.Prlimit(proxy.PID(), unix.RLIMIT_NOFILE, &limit, nil))
}

func TestNewClientsCannotTakeTheDescriptorsThatOldOnesNeed(t *testing.T) {
	t.Parallel()
	u, message := rig.NewSplitUser(t), lab.NewMessage("in a crowd")
	proxy, old := u.Start(t)
	limitDescriptors(t, proxy, 64)
	var crowd []*lab.Client
	for range 100 {
		c := lab.Dial(t, proxy.Addr)
		if strings.HasPrefix(c.Greeting, "* BYE [UNAVAILABLE] ") {
			continue
		}
		c.Login(u.Name, lab.Password)
		c.OK(`LIST "" *`) // Opens every backend.
		crowd = append(crowd, c)
	}
	if refused := proxy.Metric(t, "imapproxy_limit_hits_total", `limit="file_descriptors"`); len(crowd) == 0 || int(refused) != 100-len(crowd) {
		t.Fatalf("%d were let in, and %v refused", len(crowd), refused)
	}
	old.Append("Archive", message)
	old.ExpectMessages("Archive", message)
	old.OK("SELECT " + lab.Quote(u.Team))

	for _, c := range crowd {
		c.Close()
	}
	lab.WaitUntil(t, "room for a new client", func() bool { return strings.HasPrefix(lab.Dial(t, proxy.Addr).Greeting, "* OK") })
}

func TestAProxyWithNoDescriptorLeftStillTurnsClientsAway(t *testing.T) {
	t.Parallel()
	u := rig.NewSplitUser(t)
	proxy, old := u.Start(t)
	old.OK("SELECT INBOX")
	// Connections to the admin listener use up descriptors that the proxy has not counted.
	const limit = 64
	open := func() int {
		entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", proxy.PID()))
		rig.NoError(t, err)
		return len(entries)
	}
	limitDescriptors(t, proxy, limit)
	for range limit {
		lab.Connect(t, proxy.Admin)
	}
	lab.WaitUntil(t, "the descriptors to run out", func() bool { return open() >= limit })

	if c := lab.Dial(t, proxy.Addr); !strings.HasPrefix(c.Greeting, "* BYE [UNAVAILABLE] ") {
		t.Errorf("greeted with %q", c.Greeting)
	}
	message := lab.NewMessage("on the connections that it has")
	old.Append("INBOX", message)
	old.ExpectMessages("INBOX", message)
	limitDescriptors(t, proxy, 1024)
	old.OK("STATUS Archive (MESSAGES)")
	proxy.Login(t, u.Name)
}
