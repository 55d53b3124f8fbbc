package across

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// expectTree checks which mailboxes exist. LIST alone cannot tell, since Dovecot
// goes on listing a deleted parent as selectable.
func expectTree(t *testing.T, c *lab.Client, want ...string) {
	t.Helper()
	if got := existingMailboxes(c, "*"); !slices.Equal(got, want) {
		t.Errorf("the mailboxes are %q, want %q", got, want)
	}
}

func existingMailboxes(c *lab.Client, pattern string) []string {
	return slices.DeleteFunc(c.Names(`LIST "" `+pattern), func(name string) bool {
		// Other tests share mailboxes with everyone.
		foreign := slices.ContainsFunc([]string{"shared", "Shared Folders", "user", "Other Users"}, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
		return foreign || c.Do("STATUS "+lab.Quote(name)+" (MESSAGES)").Status != "OK"
	})
}

// rightsOf returns an identifier's standard rights, sorted.
func rightsOf(c *lab.Client, mailbox, identifier string) string {
	_, after, _ := strings.Cut(strings.ReplaceAll(c.OK("GETACL " + lab.Quote(mailbox)).Untagged[0], `"`, ""), " "+identifier+" ")
	granted, _, _ := strings.Cut(after, " ")
	rights := slices.DeleteFunc([]byte("aeiklprstwx"), func(right byte) bool { return strings.IndexByte(granted, right) < 0 })
	return string(rights)
}

func TestRenameAcrossCarriesEverything(t *testing.T) {
	acrossEachMix(t, func(t *testing.T, near, far *lab.Server) {
		x := newCrossing(t, near, far)
		c, mail, friend, reader := x.login(t), assortedMail(5), lab.NewUser(t), lab.NewUser(t)
		c.Create("Far", "Work", "Work/Caf&AOk-", "Work/Empty", "Workshop")
		c.Append("Work", mail[:3]...)
		c.Append("Work/Caf&AOk-", mail[3:]...)
		for _, command := range []string{
			"SUBSCRIBE Work/Caf&AOk-", "SETACL Work " + friend + " lrsi", "SETACL Far " + reader + " lr",
			`SETMETADATA Work (/private/comment "mine")`,
		} {
			c.OK(command)
		}
		if reply := c.OK("RENAME Work Far/Job"); len(reply.Untagged) > 0 {
			t.Errorf("unexpected responses: %v", reply)
		}
		expectTree(t, c, "Far", "Far/Job", "Far/Job/Caf&AOk-", "Far/Job/Empty", "INBOX", "Workshop")
		if got := c.Names(`LSUB "" */*`); !slices.Equal(got, []string{"Far/Job/Caf&AOk-"}) {
			t.Errorf("the subscriptions are %q", got)
		}
		for identifier, want := range map[string]string{friend: "ilrs", reader: "", x.user: "aeiklprstwx"} {
			if got := rightsOf(c, "Far/Job", identifier); got != want {
				t.Errorf("%s has the rights %q, want %q", identifier, got, want)
			}
		}
		if reply := c.OK("GETMETADATA Far/Job /private/comment"); !strings.Contains(reply.String(), "mine") {
			t.Errorf("the annotation is gone: %v", reply)
		}
		direct := far.Login(t, x.user)
		direct.ExpectMessages(x.far.EncodeName("Far/Job"), mail[:3]...)
		direct.ExpectMessages(x.far.EncodeName("Far/Job/Caf&AOk-"), mail[3:]...)
		if left := near.Login(t, x.user).Names(`LIST "" *Renaming*`); left != nil {
			t.Errorf("%q is left behind", left)
		}
	})
}

func TestRenameOfATreeThatSpansBackends(t *testing.T) {
	acrossEachMix(t, func(t *testing.T, near, far *lab.Server) {
		x := newCrossing(t, near, far, "A/B", "far", "A/B/C", "near", "Z/D", "far")
		c, mail := x.login(t), assortedMail(4)
		for i, name := range []string{"A", "A/B", "A/B/C", "A/D"} {
			c.Create(name)
			c.Append(name, mail[i])
		}
		for _, names := range [][2]string{{"A", "Z"}, {"Z", "A"}} {
			to := names[1]
			c.OK("RENAME " + names[0] + " " + to)
			tree := []string{to, to + "/B", to + "/B/C", to + "/D"}
			for i, name := range tree {
				c.ExpectMessages(name, mail[i])
			}
			c.OK("UNSELECT")
			expectTree(t, c, slices.Sorted(slices.Values(append(tree, "INBOX")))...)
		}
	})
}

func TestRenameStaysNativeWhereARouteBelowIsUnused(t *testing.T) {
	t.Parallel()
	x := newCrossing(t, lab.Shared(t, lab.CyrusClassic), lab.Shared(t, lab.Dovecot2), "A/Unused", "far")
	x.limits = "limits: {rename_messages: 1}"
	c, mail := x.login(t), assortedMail(2)
	c.Create("A", "A/B")
	c.Append("A/B", mail...)
	c.OK("SELECT INBOX")
	if reply := c.OK("RENAME A Z"); len(reply.Untagged) > 0 {
		t.Errorf("the backend's own names show: %v", reply)
	}
	c.ExpectMessages("Z/B", mail...)
}

func TestRenameOfInboxAcross(t *testing.T) {
	acrossEachMix(t, func(t *testing.T, near, far *lab.Server) {
		x := newCrossing(t, near, far)
		c, mail := x.login(t), assortedMail(3)
		c.Create("Other")
		c.Append("INBOX", mail...)
		c.OK("SELECT INBOX")
		if news := c.OK("RENAME INBOX Far").String() + c.OK("NOOP").String(); strings.Count(news, "EXPUNGE") != 3 {
			t.Errorf("want three expunges in %s", news)
		}
		c.ExpectMessages("INBOX")
		c.ExpectMessages("Far", mail...)
		expectTree(t, c, "Far", "INBOX", "Other")
	})
}

func TestRenameOfTheSelectedMailboxClosesIt(t *testing.T) {
	acrossEachMix(t, func(t *testing.T, near, far *lab.Server) {
		c, mail := newCrossing(t, near, far).login(t), assortedMail(3)
		c.Create("A", "A/B")
		c.Append("A/B", mail...)
		c.Run(`
			C: a SELECT A/B
			S: ...
			S: a OK ...
			C: b RENAME A Far
			S: ...
			S: * OK [CLOSED] ...
			S: b OK ...
			C: c FETCH 1 UID
			S: c BAD ...
		`)
		c.ExpectMessages("Far/B", mail...)
	})
}

func TestRenameAcrossIsRefusedBeforeItStarts(t *testing.T) {
	t.Parallel()
	for name, near := range map[string]*lab.Server{"Cyrus": lab.Shared(t, lab.CyrusAlt), "no STATUS=SIZE": dovecotWithOnly(t, "UIDPLUS ACL RIGHTS=texk")} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			x := newCrossing(t, near, lab.Shared(t, lab.Dovecot2))
			x.limits = "limits: {rename_messages: 3, rename_bytes: 20000}"
			c := x.login(t)
			c.Create("Many", "Many/More", "Big", "Locked", "Clash", "Clash/Taken", "Far/Taken")
			c.Append("Many", assortedMail(2)...)
			c.Append("Many/More", assortedMail(2)...)
			c.Append("Big", bulkyMail()[0])
			c.OK("SETACL Locked " + x.user + " lrswia")
			sent := len(x.far.Relay.Traffic(lab.ToServer))
			for command, code := range map[string]string{
				"Many Far/New": "[LIMIT]", "Big Far/New": "[LIMIT]", "Locked Far/New": "[NOPERM]", "Missing Far/New": "[NONEXISTENT]",
				"Clash Far/Taken": "[ALREADYEXISTS]", "Clash Far": "[ALREADYEXISTS]", "Far/Taken INBOX": "[ALREADYEXISTS]",
				"Far Far": "[ALREADYEXISTS]",
			} {
				expectNo(t, c, "RENAME "+command, code)
			}
			if got := x.far.Relay.Traffic(lab.ToServer)[sent:]; strings.Contains(got, "CREATE") {
				t.Errorf("the destination got:\n%s", got)
			}
		})
	}
}

func TestMailThatArrivesDuringARenameIsKept(t *testing.T) {
	acrossEachMix(t, func(t *testing.T, near, far *lab.Server) {
		x := newCrossing(t, near, far)
		c := x.login(t)
		for i, moment := range []string{"BODY.PEEK", "UID EXPUNGE", " RENAME "} {
			// From the root of a route, the temporary name is out of the client's sight.
			for _, trip := range []struct {
				from, to string
				source   rig.SplitBackend
			}{{fmt.Sprint("A", i), "Far", x.near}, {"Far", fmt.Sprint("B", i), x.far}} {
				if trip.to == "Far" {
					c.Create(trip.from)
					c.Append(trip.from, assortedMail(2)...)
				}
				mail := append(c.Messages(trip.from), lab.NewMessage("late"))
				c.OK("UNSELECT")
				trap := trip.source.Relay.Inject(lab.Fault{Direction: lab.ToServer, After: moment, Action: lab.Stall})
				c.Send("a RENAME " + trip.from + " " + trip.to + "\r\n")
				lab.WaitUntil(t, moment, trap.Triggered)
				trip.source.Login(t, x.user).Append(trip.source.EncodeName(trip.from), mail[len(mail)-1])
				trap.Resume()
				c.Run("S: a OK ...")
				c.ExpectMessages(trip.to, mail...)
			}
		}
		expectTree(t, c, "B0", "B1", "B2", "INBOX")
	})
}

func TestRenameLeavesAChildThatARouteHides(t *testing.T) {
	acrossEachMix(t, func(t *testing.T, near, far *lab.Server) {
		x := newCrossing(t, near, far, "A/B", "far")
		c, direct, mail := x.login(t), near.Login(t, x.user), assortedMail(2)
		c.Create("A")
		c.Append("A", mail[0])
		direct.Create(x.near.EncodeName("A/B"))
		direct.Append(x.near.EncodeName("A/B"), mail[1])
		c.OK("RENAME A Z")
		c.ExpectMessages("Z", mail[0])
		direct.ExpectMessages(x.near.EncodeName("A/B"), mail[1])
		// Cyrus cannot delete the parent of the hidden child.
		if got := slices.DeleteFunc(existingMailboxes(c, "*"), func(name string) bool { return name == "A" && c.Messages("A") == nil }); !slices.Equal(got, []string{"INBOX", "Z"}) {
			t.Errorf("the mailboxes are %q", got)
		}
	})
}

func TestRenameSpansMoreBackendsThanASessionKeeps(t *testing.T) {
	t.Parallel()
	x := newCrossing(t, lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2))
	x.limits = "limits: {backends_per_session: 3}"
	mail := assortedMail(5)
	for i := range mail {
		name := fmt.Sprint("side", i)
		x.cluster.Backends[name] = lab.Shared(t, lab.Dovecot3).Entry()
		x.cluster.Routes[fmt.Sprintf("user/%s/A/%d", x.user, i)] = name
	}
	c := x.login(t)
	for i, m := range mail {
		c.Create(fmt.Sprint("A/", i))
		c.Append(fmt.Sprint("A/", i), m)
	}
	c.OK("RENAME A Far")
	for i, m := range mail {
		c.ExpectMessages(fmt.Sprint("Far/", i), m)
	}
	expectTree(t, c, "Far/0", "Far/1", "Far/2", "Far/3", "Far/4", "INBOX")
}

func TestRenameAcrossCarriesASpecialUse(t *testing.T) {
	t.Parallel()
	c := newCrossing(t, lab.Shared(t, lab.CyrusAlt), lab.Shared(t, lab.CyrusClassic)).login(t)
	c.OK(`CREATE Old (USE (\Archive))`)
	c.OK("RENAME Old Far")
	expectTree(t, c, "Far", "INBOX")
	if rows := c.List(`LIST "" Far`); !rows[0].Has(`\Archive`) {
		t.Errorf("the use is gone: %v", rows)
	}
}

func TestRenameBetweenSharedTreesKeepsTheUsersOwnRights(t *testing.T) {
	acrossEachMix(t, func(t *testing.T, near, far *lab.Server) {
		x := newCrossing(t, near, far)
		near.CreateShared(t, x.user+"a")
		far.CreateShared(t, x.user+"b")
		x.cluster.Routes["shared/"+x.user+"b"] = "far"
		c, mail := x.login(t), assortedMail(2)
		from, to := "Shared Folders/"+x.user+"a/Box", "Shared Folders/"+x.user+"b/Box"
		c.Create(from)
		c.Append(from, mail...)
		c.OK("SETACL " + lab.Quote(from) + " " + x.user + " lrstexka")
		c.OK("RENAME " + lab.Quote(from) + " " + lab.Quote(to))
		c.ExpectMessages(to, mail...)
		if got := rightsOf(c, to, x.user); got != "aeklrstx" {
			t.Errorf("the user has the rights %q", got)
		}
		expectNo(t, c, "STATUS "+lab.Quote(from)+" (MESSAGES)", "")
	})
}

func TestRenameIntoAndOutOfAMount(t *testing.T) {
	acrossEachMix(t, func(t *testing.T, near, far *lab.Server) {
		x := newCrossing(t, near, far)
		x.cluster.Routes["user/"+x.user+"/Far"] = "{backends: [far], mount: " + x.far.EncodeName("Attic") + "}"
		c, mail := x.login(t), assortedMail(2)
		c.Create("A", "A/B")
		c.Append("A/B", mail...)
		c.OK("RENAME A Far")
		far.Login(t, x.user).ExpectMessages(x.far.EncodeName("Attic/B"), mail...)
		c.OK("RENAME Far Z")
		c.ExpectMessages("Z/B", mail...)
		expectTree(t, c, "INBOX", "Z", "Z/B")
		if left := existingMailboxes(far.Login(t, x.user), x.far.Personal+"*"); slices.ContainsFunc(left, func(name string) bool { return name != "INBOX" }) {
			t.Errorf("%q is left on the backend", left)
		}
	})
}
