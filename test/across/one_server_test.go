package across

import (
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func expectReply(t *testing.T, c *lab.Client, command, start string) {
	t.Helper()
	if reply := c.Do(command); !strings.HasPrefix(reply.Status+" "+reply.Text, start) {
		t.Errorf("%s: got %s, want %s", command, reply, start)
	}
}

func TestCyrusHasEveryParentOfAMailbox(t *testing.T) {
	t.Parallel()
	c := newCrossing(t, lab.Shared(t, lab.CyrusAlt), lab.Shared(t, lab.CyrusClassic), "Far/Near", "near", "Top/Far", "far").login(t)
	c.OK("CREATE Far/Near/Deep")
	c.OK("CREATE Old")
	c.OK("RENAME Old Top/Far")
	if got, want := existingMailboxes(c, "*"), []string{"Far", "Far/Near", "Far/Near/Deep", "INBOX", "Top", "Top/Far"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	expectReply(t, c, "DELETE Top", "NO [HASCHILDREN]")
	c.OK("DELETE Top/Far")
	c.OK("DELETE Top")
}

func TestCyrusShowsAStaleSubscriptionOnlyToList(t *testing.T) {
	t.Parallel()
	c := newCrossing(t, lab.Shared(t, lab.CyrusAlt), lab.Shared(t, lab.CyrusClassic)).login(t)
	for _, command := range []string{"CREATE Far", "SUBSCRIBE Far", "DELETE Far"} {
		c.OK(command)
	}
	if rows := c.List(`LIST (SUBSCRIBED) "" F*`); len(rows) != 1 || !rows[0].Has(`\NonExistent`) || !rows[0].Has(`\Subscribed`) {
		t.Errorf("LIST shows %v, want Far as subscribed and nonexistent", rows)
	}
	if names := c.Names(`LSUB "" F*`); len(names) > 0 {
		t.Errorf("LSUB shows %q", names)
	}
}

func TestCopyingNothingToAMissingMailbox(t *testing.T) {
	t.Parallel()
	for kind, want := range map[lab.Kind]string{lab.CyrusAlt: "NO [TRYCREATE]", lab.Dovecot1: "OK"} {
		c := newCrossing(t, lab.Shared(t, kind), lab.Shared(t, lab.Dovecot2)).login(t)
		c.OK("SELECT INBOX")
		expectReply(t, c, "UID COPY 9999 Far", want)
		expectReply(t, c, "UID MOVE 9999 Far", want)
	}
}

func TestMoveTellsNoModSeqUnasked(t *testing.T) {
	t.Parallel()
	c := newCrossing(t, lab.Shared(t, lab.Cyrus310), lab.Shared(t, lab.Dovecot2)).login(t)
	c.OK("CREATE Far")
	c.OK("APPEND INBOX " + lab.Literal(lab.NewMessage("apples").Body))
	c.OK("SELECT INBOX")
	expectReply(t, c, "MOVE 1 Far", "OK MOVE completed")
}

func TestEnableTellsTheSelectedMailboxsModSeq(t *testing.T) {
	t.Parallel()
	for _, extension := range []string{"CONDSTORE", "QRESYNC"} {
		c := newCrossing(t, lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2)).login(t)
		c.OK("SELECT INBOX")
		if reply := c.OK("ENABLE " + extension); !strings.Contains(reply.String(), "* OK [HIGHESTMODSEQ ") {
			t.Errorf("ENABLE %s: got %s, want HIGHESTMODSEQ", extension, reply)
		}
	}
}

func TestCourierAcrossBackends(t *testing.T) {
	t.Parallel()
	c := newCrossing(t, lab.StartCourier(t, lab.CourierOptions{}), lab.StartCourier(t, lab.CourierOptions{}), "Top/Far", "far").login(t)
	c.OK("CREATE Top/Far/")
	if got := existingMailboxes(c, "Top*"); len(got) > 0 {
		t.Errorf("a final delimiter made %q", got)
	}
	c.OK("CREATE Old")
	want := strings.Replace(c.OK("GETACL Old").String(), "Old", "Far", 1)
	c.OK("RENAME Old Far")
	if got := c.OK("GETACL Far").String(); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
