package rig

import (
	"cmp"
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/test/lab"
)

// A LiveCluster is one user's own cluster, under a prefix of its own in a Consul
// that other tests may share.
type LiveCluster struct {
	Operator
	consul *lab.Consul
	User   string
}

// NewLiveCluster writes backends, each with the master login, and routes the
// user to the one called "old".
func NewLiveCluster(t *testing.T, consul *lab.Consul, backends map[string]string) *LiveCluster {
	t.Helper()
	c := &LiveCluster{consul: consul, User: lab.NewUser(t)}
	c.Operator = NewOperator(t, c.Section(consul.Addr, "operator")+"state_dir: state\n")
	for name, addr := range backends {
		c.Put("backends/"+name, lab.Entry(addr, "master: cluster"))
	}
	c.Put("routes/default", "old")
	return c
}

// Put writes a key below the cluster's prefix.
func (c *LiveCluster) Put(key, value string) { c.consul.Put(c, c.User+"/"+key, value) }

// Remove deletes a key below the cluster's prefix, and the keys below it.
func (c *LiveCluster) Remove(key string) {
	c.consul.API(c, "DELETE", "/v1/kv/"+c.User+"/"+key+"?recurse", "")
}

// Section returns the consul section of a configuration file for the cluster.
func (c *LiveCluster) Section(consulAddr, id string, fields ...string) string {
	return fmt.Sprintf("consul: {address: %q, prefix: %s, id: %s, %s}\n", consulAddr, c.User, id, strings.Join(fields, ", "))
}

// StartProxy starts a proxy of the cluster, with any more sections.
func (c *LiveCluster) StartProxy(id string, more ...string) *lab.Proxy {
	c.Helper()
	return lab.StartProxy(c, c.Section(c.consul.Addr, id)+strings.Join(more, "\n"))
}

// MoveCommand moves a name, by default the user, to the backend "new".
func (c *LiveCluster) MoveCommand(name string, flags ...string) *exec.Cmd {
	return lab.Imapproxy(c, append([]string{"move", cmp.Or(name, "user/"+c.User), "new", "--config", c.Config}, flags...)...)
}

// Move expects the exit code, and matches the output followed by the log.
func (c *LiveCluster) Move(name string, code int, expected string, flags ...string) {
	c.Helper()
	got := lab.Try(c, c.MoveCommand(name, flags...))
	if text := normalizeOutput(got); got.Code != code || !lab.Match(expected, text) {
		c.Fatalf("move: exit %d, expected %d\n got: %s\nwant: %s", got.Code, code, text, expected)
	}
}

// PauseMove starts a move of the user, which stays in its hold, before the last
// pass, until finish is called. It waits there for a proxy that does not exist.
func (c *LiveCluster) PauseMove(flags ...string) (mover *lab.Process, finish func(code int)) {
	c.Helper()
	c.Put("proxies/slow/host-1", "{}")
	mover = lab.Start(c, c.MoveCommand("", append(flags, "--confirm-timeout=1m")...))
	lab.WaitUntil(c, "the hold", func() bool {
		return mover.Exited() || strings.Contains(c.consul.API(c, "GET", "/v1/kv/"+c.User+"/?keys", ""), "/holds/")
	})
	return mover, func(code int) {
		c.Helper()
		c.Remove("proxies/slow")
		if got := mover.Wait(c); got != code {
			c.Fatalf("move: exit %d, expected %d\n%s", got, code, mover.Log())
		}
	}
}

// AwaitConfirmed waits until so many proxies have confirmed a hold.
func (c *LiveCluster) AwaitConfirmed(proxies int) {
	c.Helper()
	lab.WaitUntil(c, "the proxies to confirm", func() bool {
		return strings.Count(collapseSpaces(c.Expect("proxy list", 0, "...")), " 1 registered") == proxies
	})
}

// ExpectRoute checks the first backend of the user's route.
func (c *LiveCluster) ExpectRoute(backend string) {
	c.Helper()
	c.Expect("route get --json user/"+c.User, 0, `..."backends":[{"name":"`+backend+`"...`)
}

// ExpectBye waits for the proxy to end a session.
func ExpectBye(t *testing.T, c *lab.Client, text string) {
	t.Helper()
	if rest := c.ReadToEnd(); !strings.Contains(rest, "* BYE [UNAVAILABLE] "+text) {
		t.Fatalf("the session ended with %q, expected a BYE that says %q", rest, text)
	}
}

// InParallel runs subtests that share one Consul.
func InParallel(t *testing.T, consul *lab.Consul, tests map[string]func(*testing.T, *lab.Consul)) {
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, consul)
		})
	}
}

// MovedByeText starts the text of the BYE that follows a move.
const MovedByeText = "Your mail has moved"

// HoldSubtree holds a subtree as a live move does, and returns the processes that confirmed.
func HoldSubtree(t *testing.T, address, token, subtree string) (pids []int) {
	t.Helper()
	return HoldSubtreeWith(t, consul.Options{Address: address, Token: token}, subtree)
}

// HoldSubtreeWith is HoldSubtree for a Consul that needs more options.
func HoldSubtreeWith(t *testing.T, options consul.Options, subtree string) (pids []int) {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), lab.Timeout)
	defer cancel()
	key, err := routing.ParseKey(subtree)
	check(err)
	store, err := consul.Open(options)
	check(err)
	defer store.Close()
	hold, err := store.Hold(ctx, key.Name())
	check(err)
	defer hold.Release(ctx)
	proxies, err := hold.Await(ctx)
	check(err)
	for _, proxy := range proxies {
		pids = append(pids, proxy.PID)
	}
	slices.Sort(pids)
	return pids
}
