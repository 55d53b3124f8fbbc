package extensions

import (
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func dovecotPair(t *testing.T) rig.BackendPair {
	return rig.BackendPair{Name: "dovecot", Home: lab.Shared(t, lab.Dovecot1), Remote: lab.Shared(t, lab.DovecotInbox)}
}

func cyrusPair(t *testing.T) rig.BackendPair {
	return rig.BackendPair{Name: "cyrus", Home: lab.Shared(t, lab.CyrusAlt), Remote: lab.Shared(t, lab.CyrusClassic)}
}

// onEachPair runs a test on Dovecot, on Cyrus, and on both ways of mixing them.
func onEachPair(t *testing.T, test func(*testing.T, rig.BackendPair)) {
	t.Parallel()
	dovecot, cyrus := dovecotPair(t), cyrusPair(t)
	onEach(t, []rig.BackendPair{dovecot, cyrus, {Name: "dovecot+cyrus", Home: dovecot.Home, Remote: cyrus.Remote}, {Name: "cyrus+dovecot", Home: cyrus.Home, Remote: dovecot.Remote}}, test)
}

func capabilitiesOf(c *lab.Client) []string {
	return strings.Fields(strings.TrimPrefix(c.OK("CAPABILITY").Untagged[0], "* CAPABILITY "))
}

// expectOffered checks a session's capabilities. One that starts with - must be absent.
func expectOffered(t *testing.T, c *lab.Client, want string) {
	t.Helper()
	offered := capabilitiesOf(c)
	for word := range strings.FieldsSeq(want) {
		if name, absent := strings.CutPrefix(word, "-"); slices.Contains(offered, name) == absent {
			t.Errorf("want %s, got %v", word, offered)
		}
	}
}

// expectAnswer runs a command, whose whole reply must fit a pattern.
func expectAnswer(t *testing.T, c *lab.Client, command, pattern string) {
	t.Helper()
	if reply := c.Do(command).String(); !lab.Match(pattern, reply) {
		t.Errorf("%.300s\n got %.1000s\nwant %s", command, reply, pattern)
	}
}

func cyrusAppendLimit() string {
	return map[lab.Debian]string{lab.Debian12: "4294967295", lab.Debian13: "2147483647"}[lab.DefaultDebian()]
}

// onEach runs a test on some pairs.
func onEach(t *testing.T, pairs []rig.BackendPair, test func(*testing.T, rig.BackendPair)) {
	for _, pair := range pairs {
		t.Run(pair.Name, func(t *testing.T) {
			t.Parallel()
			test(t, pair)
		})
	}
}
