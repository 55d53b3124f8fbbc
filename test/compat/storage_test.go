package compat

import (
	"path/filepath"
	"reflect"
	"regexp"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// The files that a release's binary stored, and what that binary made of them.
const (
	consulKeys   = "stored/consul.json" // as consul kv export prints them
	savedTable   = "stored/table.json"
	journal      = "stored/journal.jsonl"
	addresses    = "addresses.txt"      // of the backends old and new, beside each export of keys
	consulRoutes = "stored/routes.csv"  // from route export
	servedRoutes = "stored/routes.json" // from the API
)

var savedChecksum = regexp.MustCompile(`,"sha256":"\w+"`)

func recordStorage(t *testing.T, b build, r record) {
	c := newCluster(t, lab.DovecotOptions{})
	c.fillTable(b)
	c.fillMailboxes()
	c.interruptMove(b, "carol")
	r.write(t, journal, rig.ReadFile(t, c.getJournalPath("carol")))
	p := c.startProxy(b, "stopped", c.consul.Addr, "")
	_, routes := rig.CallAPI(t, p, "GET", "routes", "Bearer "+rig.AdminToken)
	p.Stop(t)
	r.write(t, servedRoutes, routes)
	r.write(t, savedTable, rig.ReadFile(t, filepath.Join(p.Dir, "state", "table.json")))
	c.recordKeys(r, consulKeys)
	r.write(t, consulRoutes, c.run(b, "route", "export"))
}

func TestStoredStateOfAReleaseOpensWhole(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r record) {
		c := newCluster(t, lab.DovecotOptions{})

		// The saved table has a checksum, so it is read unchanged, with the addresses that the release used.
		saved := lab.WriteFile(t, c.Dir, "saved/table.json", r.read(t, savedTable))
		if got, expected := c.run(today(t), "route", "export", "--from-state", filepath.Dir(saved)), r.read(t, consulRoutes); got != expected {
			t.Errorf("the saved table has the routes\n%s\nexpected\n%s", got, expected)
		}
		// Nothing answers at this address, so the proxy has only the saved table. New addresses void its checksum.
		table := savedChecksum.ReplaceAllString(c.readSample(r, savedTable), "")
		c.expectServes(r, c.startProxy(today(t), "alone", lab.FreeAddr(t), table), "Saved")

		c.importKeys(r, consulKeys)
		if got, expected := c.run(today(t), "route", "export"), r.read(t, consulRoutes); got != expected {
			t.Errorf("Consul has the routes\n%s\nexpected\n%s", got, expected)
		}
		c.Expect("backend list", 0, "...foreign...imap.example.com...new "+c.new.Addr+"...old "+c.old.Addr+"...spare...drain...")
		c.Expect("proxy list", 0, "...stopped...stopped...")
		c.Expect("proxy forget stopped", 0, "...")
		c.expectServes(r, c.startProxy(today(t), "following", c.consul.Addr, ""), "Followed")

		mail := c.fillMailboxes()
		c.new.Login(t, "carol").Append("Work", mail...) // as the release's move did
		c.expectMoveResumes(mail, "--journal", lab.WriteFile(t, c.Dir, "journal", r.read(t, journal)))
	})
}

// expectServes checks a proxy's whole table, and then its settings, a packed route and a written one in use.
func (c *cluster) expectServes(r record, p *lab.Proxy, mailbox string) {
	c.Helper()
	type table struct {
		Routes []struct {
			Name, Mode, Mount string
			Backends          []string
			Pool, Replicated  bool
		}
	}
	if got, expected := rig.GetAPI[table](c.T, p, "routes"), rig.FromJSON[table](c.T, r.read(c.T, servedRoutes)); len(expected.Routes) == 0 || !reflect.DeepEqual(got, expected) {
		c.Errorf("the proxy has the routes\n%+v\nexpected\n%+v", got, expected)
	}
	bob := p.Login(c, "bob")
	bob.Run("C: a NAMESPACE\nS: * NAMESPACE ...((\"Public/\" \"/\"))\nS: a OK ...")
	rig.ExpectAppendReaches(c.T, bob, c.new, mailbox)
	rig.ExpectAppendReaches(c.T, p.Login(c, "alice"), c.old, mailbox)
	rig.ExpectAppendReaches(c.T, p.Login(c, "alice"), c.new, "Sent Items/"+mailbox)
}
