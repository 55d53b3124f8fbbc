package across

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// twoServers puts the user's Far on a second server.
func twoServers(t *testing.T, near, far *lab.Server, more string) (c *lab.Client, relay *lab.Relay) {
	user, relay := lab.NewUser(t), lab.StartRelay(t, far.Addr)
	c = lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"near": near.Entry(), "far": relay.Entry()},
		Routes:   map[string]string{"default": "near", "user/" + user + "/Far": "far"},
	}.YAML()+more).Login(t, user)
	c.Create("Work", "Far")
	return c, relay
}

func TestAnOriginalStaysIfItsCopyDiffers(t *testing.T) {
	t.Parallel()
	plain, raw := lab.NewMessage("plain"), lab.NewMessage("Grüße")
	c, _ := twoServers(t, lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.CyrusAlt), "")
	c.Append("Work", plain, raw, plain)
	c.Run("C: a RENAME Work Far/Work\nS: a NO [CANNOT] ...would alter 1 of the messages, such as UID 2...")
	rig.ExpectMailboxes(t, c, "LIST", "INBOX", "Work", "Far")
	c.ExpectMessages("Work", plain, raw, plain)
	c.Run(`
		C: a SELECT Work
		S: ...
		S: a OK ...
		C: b MOVE 1:* Far
		S: * OK [COPYUID ... 1,3 1,3] ...
		S: ...
		S: b NO [CANNOT] ...UID 2...`)
	c.ExpectMessages("Work", raw)
	c.ExpectMessages("Far", plain, plain)
}

func TestOnlyAMessageThatMayBeAlteredIsReadBack(t *testing.T) {
	t.Parallel()
	plain, raw := rig.NewEdgeCaseMessage("plain"), lab.NewMessage("Grüße")
	for _, trip := range []struct {
		far      *lab.Server
		mail     []lab.Message
		readBack int
	}{
		{lab.Shared(t, lab.Dovecot2), []lab.Message{plain, raw}, 0},
		{lab.Shared(t, lab.CyrusAlt), []lab.Message{plain}, 0},
		{lab.StartCyrus(t, lab.CyrusOptions{Extra: "munge8bit: no"}), []lab.Message{plain, raw}, 1},
	} {
		c, relay := twoServers(t, lab.Shared(t, lab.Dovecot1), trip.far, "")
		c.Append("Work", trip.mail...)
		c.OK("SELECT Work")
		c.OK("MOVE 1:* Far")
		if got := strings.Count(relay.Traffic(lab.ToClient), "Subject: "); got != trip.readBack {
			t.Errorf("%d messages were read back, want %d", got, trip.readBack)
		}
		c.ExpectMessages("Far", trip.mail...)
		c.ExpectMessages("Work")
	}
}

func TestARenameKeepsFlagsThatChangeMeanwhile(t *testing.T) {
	t.Parallel()
	near, first, second := lab.Shared(t, lab.Dovecot1), lab.NewMessage("first"), rig.WithFlags(lab.NewMessage("second"), `\Seen`)
	c, relay := twoServers(t, near, lab.Shared(t, lab.CyrusAlt), "")
	c.Append("Work", first, second)
	trap := relay.Inject(lab.Fault{Direction: lab.ToClient, After: "APPENDUID", Action: lab.Stall})
	c.Send("a RENAME Work Far/Work\r\n")
	lab.WaitUntil(t, "the copies", trap.Triggered)
	other := near.Login(t, c.Get("user"))
	other.OK("SELECT Work")
	other.OK(`STORE 1:2 FLAGS (\Flagged $Late)`)
	other.OK("LOGOUT")
	trap.Resume()
	c.Run("S: a OK ...")
	c.ExpectMessages("Far/Work", rig.WithFlags(first, `\Flagged`, "$Late"), rig.WithFlags(second, `\Flagged`, "$Late"))
}

func TestMailUnderATemporaryNameIsRecovered(t *testing.T) {
	t.Parallel()
	for _, kind := range []lab.Kind{lab.Dovecot2, lab.CyrusAlt} {
		far, early, late := lab.Shared(t, kind), lab.NewMessage("early"), lab.NewMessage("late")
		c, relay := twoServers(t, lab.Shared(t, lab.Dovecot1), far, "")
		c.Append("Far", early)
		// Far is the root of a route, so its temporary name is routed elsewhere.
		trap := relay.Inject(lab.Fault{Direction: lab.ToServer, After: "SELECT Far-Renaming-", Action: lab.Cut})
		c.Run("C: a RENAME Far Near\nS: a NO [UNAVAILABLE] The rename is unfinished...Far and Near...")
		direct := far.Login(t, c.Get("user"))
		orphans := direct.Names(`LIST "" Far-*`)
		if !trap.Triggered() || len(orphans) != 1 {
			t.Fatalf("%s has %q", kind, orphans)
		}
		direct.Append(orphans[0], late)
		rig.ExpectMailboxes(t, c, "LIST", "INBOX", "Work", "Far", "Near")
		rig.ExpectMailboxes(t, direct, "LIST", "INBOX", "Far")
		c.ExpectMessages("Far", late)
		c.ExpectMessages("Near", early)
	}
}

func TestALongSilenceOfTheDestinationIsBridged(t *testing.T) {
	t.Parallel()
	c, relay := twoServers(t, lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.CyrusAlt), "limits: {progress_interval: 300ms}")
	c.Append("Work", lab.NewMessage("slow"))
	c.OK("SELECT Work")
	trap := relay.Inject(lab.Fault{Direction: lab.ToServer, After: "about slow.", Action: lab.Stall})
	c.Run("C: a COPY 1 Far\nS: * OK Still working\nS: * OK Still working\nS: * OK Still working")
	trap.Resume()
	c.Run("S: ...\nS: a OK [COPYUID ...")
}

func TestAnotherUsersParentGovernsAChildOnAnotherBackend(t *testing.T) {
	t.Parallel()
	near, far, owner, guest := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.CyrusAlt), lab.NewUser(t), lab.NewUser(t)
	relay, tree := lab.StartRelay(t, near.Addr), "user/"+owner
	p := lab.StartProxy(t, lab.Cluster{
		Settings: "{other_users_on: [near]}", // The grants below bypass the proxy.
		Backends: map[string]string{"near": relay.Entry(), "far": far.Entry()},
		Routes:   map[string]string{"default": "far", tree: "near", tree + "/Top": "far", tree + "/Team/Sub": "far", tree + "/Hidden/Sub": "far", tree + "/Open/Sub": "far"},
	}.YAML())
	// The far server alone would allow them all.
	far.Login(t, owner).OK("SETACL INBOX " + guest + " lrk")
	o := near.Login(t, owner)
	o.Create("Team", "Hidden", "Open")
	o.OK("SETACL INBOX " + guest + " lr")
	o.OK("SETACL Team " + guest + " lr")
	o.OK("SETACL Open " + guest + " lrk")
	c := p.Login(t, guest)
	c.Create("Mine")
	for _, name := range []string{"Top", "Top/Deep", "Team/Sub", "Team/Sub/Deep", "Hidden/Sub"} {
		c.Set("name", `"Other Users/`+owner+"/"+name+`"`)
		c.Run("C: a CREATE ${name}\nS: a NO [NOPERM] ...\nC: b RENAME Mine ${name}\nS: b NO [NOPERM] ...")
	}
	c.Create("Other Users/" + owner + "/Open/Sub")
	rig.Disconnect(relay)
	c.Set("name", `"Other Users/`+owner+`/Top"`)
	c.Run("C: a CREATE ${name}\nS: a NO [UNAVAILABLE] ...")
}
