package safety

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestABackendThatRefusesTheUserDoesNotTellWhoLivesOnIt(t *testing.T) {
	t.Parallel()
	r := start(t, setup{
		side:    on("AUTHENTICATE", lab.Respond("$tag NO [AUTHENTICATIONFAILED] who?")),
		cluster: func(c *lab.Cluster) { c.Routes["user/bob"] = "side" },
	})
	c := r.login(t)
	for _, verb := range []string{"SELECT", "GETACL", "CREATE", "RENAME INBOX"} {
		nobody := c.Do(verb + ` "Other Users/nobody/x"`)
		expectReply(t, c, verb+` "Other Users/bob/x"`, nobody.String())
	}
	if reply := c.OK(`LIST "" "Other Users/bob/*"`); len(reply.Untagged) > 0 {
		t.Errorf("LIST said %q", reply.Untagged)
	}
	expectReply(t, c, "SELECT Side", "NO [UNAVAILABLE] ...")
}
