package move

import (
	"regexp"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// Reading its freespace entries reseeds the generator from which Cyrus takes mailbox ids.
// After two moves in one second, two users' new mailboxes then share one directory.
func TestMoveCopiesServerMetadataWithoutReadingCyrusFreeSpace(t *testing.T) {
	t.Parallel()
	source, destination := lab.StartCyrus(t, lab.CyrusOptions{Extra: "annotation_allow_undefined: yes"}), lab.Shared(t, lab.Dovecot1)
	relay := lab.StartRelay(t, source.Addr)
	cluster := rig.NewLiveCluster(t, lab.SharedConsul(t), map[string]string{"old": relay.Addr, "new": destination.Addr})
	entries := []string{"/private/comment", "/private/vendor/acme/a/b/c/d", "/private/vendor/cmux/a", "/private/vendor/cm/a/b"}
	before := source.Login(t, cluster.User)
	for _, entry := range entries {
		before.OK(`SETMETADATA "" (` + entry + ` "kept")`)
	}
	if reply := before.OK(`GETMETADATA (DEPTH infinity) "" /private`).String(); !strings.Contains(reply, "/cyrus-imapd/") {
		t.Fatalf("a reply does not show that Cyrus's own entries were read: %s", reply)
	}

	cluster.Move("", 0, "Moved ...")
	if response := regexp.MustCompile(`\* METADATA "" .*/cyrus-imapd/.*`).FindString(relay.Traffic(lab.ToClient)); response != "" {
		t.Errorf("the move has read Cyrus's own entries, which include freespace: %s", response)
	}
	after := destination.Login(t, cluster.User)
	for _, entry := range entries {
		if reply := after.OK(`GETMETADATA "" ` + entry).String(); !strings.Contains(reply, "kept") {
			t.Errorf("%s was not copied: %s", entry, reply)
		}
	}
}
