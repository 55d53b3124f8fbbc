package session

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestOneWriteCanSpanLoginAndThreeBackends(t *testing.T) {
	t.Parallel()
	u := rig.NewSplitUser(t)
	c := lab.Dial(t, lab.StartProxy(t, u.Cluster.YAML()).Addr)
	c.Set("user", u.Name)
	c.Set("team", u.Team)
	c.Run(`
		C: a LOGIN ${user} pass
		C: b APPEND INBOX {7+}
		C: at home
		C: c APPEND Archive {8+}
		C: archived
		C: d SELECT INBOX
		C: e FETCH 1 BODY.PEEK[]
		C: f SELECT Archive
		C: g UID COPY 1 "${team}"
		C: h EXAMINE "${team}"
		C: i FETCH 1 BODY.PEEK[]
		C: j LOGOUT
		S: a OK ...
		S: b OK [APPENDUID ...
		S: c OK [APPENDUID ...
		S: ...
		S: d OK [READ-WRITE] ...
		S: * 1 FETCH (BODY[] {7}
		 | at home)
		S: e OK ...
		S: ...
		S: f OK [READ-WRITE] ...
		S: g OK [COPYUID ${?validity} 1 1] ...
		S: ...
		S: * OK [UIDVALIDITY ${validity}] ...
		S: ...
		S: h OK [READ-ONLY] ...
		S: * 1 FETCH (BODY[] {8}
		 | archived)
		S: i OK ...
		S: * BYE ...
		S: j OK ...`)
	if rest := c.ReadToEnd(); rest != "" {
		t.Errorf("after LOGOUT: %q", rest)
	}
}

func TestCommandsForOneBackendDoNotWaitForEachOther(t *testing.T) {
	t.Parallel()
	const commands = 20
	u := rig.NewSplitUser(t)
	_, c := u.Start(t)
	c.Append("Archive", lab.NewMessage("one"))
	c.OK("SELECT Archive")

	stall := u.Archive.Relay.Inject(lab.Fault{Direction: lab.ToClient, Action: lab.Stall})
	var sent, expected strings.Builder
	for i := range commands {
		fmt.Fprintf(&sent, "C: p%d FETCH 1 (UID)\n", i)
		fmt.Fprintf(&expected, "U: * 1 FETCH (UID 1)\nU: p%d OK ...\n", i)
	}
	c.Run(sent.String())
	lab.WaitUntil(t, "every command to reach the backend unanswered", func() bool {
		return strings.Count(u.Archive.Relay.Traffic(lab.ToServer), "FETCH 1 (UID)") == commands
	})
	stall.Resume()
	c.Run(expected.String())
}

func TestLiteralsFlowBeforeTheyAreComplete(t *testing.T) {
	t.Parallel()
	u := rig.NewSplitUser(t)
	_, c := u.Start(t)
	const early = "This comes early.\r\n"
	filler := strings.Repeat("Filler, to push that out of any buffer.\r\n", 10000)
	first, second := lab.NewMessage("large").Body+early+filler, "This comes late.\r\n"

	c.Run(fmt.Sprintf("C: a APPEND Archive {%d}\nS: + ...", len(first+second)))
	c.Send(first)
	lab.WaitUntil(t, "the start of the upload", func() bool { return strings.Contains(u.Archive.Relay.Traffic(lab.ToServer), early) })
	c.Send(second + "\r\n")
	c.Run("S: a OK ...")

	c.OK("EXAMINE Archive")
	u.Archive.Relay.Inject(lab.Fault{Direction: lab.ToClient, After: early, Bytes: len(filler), Action: lab.Cut})
	c.Send("b FETCH 1 BODY.PEEK[]\r\n")
	_, got, _ := strings.Cut(c.ReadToEnd(), "}\r\n")
	if !strings.Contains(got, early) || !strings.HasPrefix(first, got) {
		t.Errorf("of a download that was cut, %d bytes came, ending %q", len(got), got[max(0, len(got)-100):])
	}
}
