package safety

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/lab"
)

func (r *rig) hold(t testing.TB, route string) {
	t.Helper()
	key, err := routing.ParseKey(route)
	noError(t, err)
	held := *r.cluster
	held.Holds = []routing.Hold{{ID: "move", Root: key.Name()}}
	r.SetTable(routing.New(&held))
}

func TestASelectThatOutwaitsAHoldLeavesNothingSelected(t *testing.T) {
	t.Parallel()
	r := start(t, setup{limits: "hold_timeout: 20ms"})
	c := r.selected(t)
	r.hold(t, "user/alice/Side")
	c.Run(`
		C: a SELECT Side
		C: b UID STORE 1:* +FLAGS (\Deleted)
		S: * OK [CLOSED] ...
		S: a NO [UNAVAILABLE] ...
		S: b BAD No mailbox is selected`)
}

func TestLosingTheSelectionEndsTheSessionWhateverElseGoesWrong(t *testing.T) {
	t.Parallel()
	for _, command := range []string{"URLFETCH", "GENURLAUTH", "FIND MAILBOXES " + strings.Repeat("%x", 200)} {
		r := start(t, setup{home: on("FETCH", (*lab.FakeConn).Close)})
		c := r.selected(t)
		c.Send("a FETCH 1 FLAGS\r\nb " + command + "\r\n")
		expectEnd(t, c, "...* BYE [UNAVAILABLE] ...")
	}
}

// RFC 3501 7.4.1 lets a server report an expunge during any of the commands that
// the proxy sends ahead of the client's.
func TestMessageNumbersAreNotUsedAfterAnExpungeThatTheProxyCaused(t *testing.T) {
	t.Parallel()
	home := lab.Script{Capabilities: "IMAP4rev1 NAMESPACE UNSELECT UIDPLUS MOVE ENABLE CONDSTORE", On: map[string]lab.Handler{
		"NAMESPACE": lab.Respond(`* NAMESPACE (("" "/")) NIL NIL`, "* 1 EXPUNGE", "$tag OK done"),
		"ENABLE":    lab.Respond("* 1 EXPUNGE", "$tag OK done"),
	}}
	for command, reply := range map[string]string{
		"MOVE 2 Trash": "NO [EXPUNGEISSUED]", "COPY 2 Trash": "NO [EXPUNGEISSUED]", "UID MOVE 2 Trash": "OK",
		"MOVE 2 Side": "NO [EXPUNGEISSUED]", `STORE 2 +FLAGS (\Deleted)`: "NO [EXPUNGEISSUED]", `UID STORE 2 +FLAGS (\Deleted)`: "OK",
	} {
		r := start(t, setup{home: home})
		c := r.selected(t)
		if !strings.HasSuffix(command, "Trash") {
			c.OK("STATUS Side (HIGHESTMODSEQ)") // Home has yet to be told of CONDSTORE.
		}
		c.Run("C: a " + command + "\nS: * 1 EXPUNGE\nS: a " + reply + " ...")
		if sent := strings.Contains(r.home.Received(), " 2 "); sent != (reply == "OK") {
			t.Errorf("%s: home received %q", command, r.home.Received())
		}
		c.OK(command) // The client now knows the new numbers.
	}
}
