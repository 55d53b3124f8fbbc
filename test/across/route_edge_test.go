package across

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestCreateAndDeleteAtARoutesEdge(t *testing.T) {
	acrossEachMix(t, func(t *testing.T, near, far *lab.Server) {
		c, mail := newCrossing(t, near, far, "A/B", "far", "A/B/C", "near").login(t), assortedMail(1)
		c.Create("A", "A/B/", "A/B/C")
		c.Append("A/B/C", mail...)
		expectNo(t, c, "CREATE A/B", "")

		if strings.Contains(lab.Dial(t, far.Addr).Greeting, "Cyrus") {
			expectReply(t, c, "DELETE A/B", "NO [HASCHILDREN]") // As one Cyrus does.
			c.OK("DELETE A/B/C")
			c.OK("DELETE A/B")
		} else {
			// A deleted parent stays as a level, and its children stay whole (RFC 3501 6.3.4).
			c.OK("DELETE A/B")
			if rows := c.List(`LIST "" A/%`); len(rows) != 1 || !rows[0].Has(`\Noselect`) || !rows[0].Has(`\HasChildren`) {
				t.Errorf("A/B is listed as %v", rows)
			}
			expectNo(t, c, "DELETE A/B", "")
			c.ExpectMessages("A/B/C", mail...)
			c.OK("UNSELECT")
			c.OK("DELETE A/B/C")
		}

		// Cyrus has made an A/B of its own, which no client can see.
		c.OK("DELETE A")
		expectTree(t, c, "INBOX")
	})
}

func TestCreateAtARoutesEdgeFollowsTheParentsRights(t *testing.T) {
	acrossEachMix(t, func(t *testing.T, near, far *lab.Server) {
		x := newCrossing(t, near, far, "A/B", "far", "A/C", "far", "A/D", "far")
		c, friend := x.login(t), lab.NewUser(t)
		c.Create("A")
		c.OK("SETACL A " + friend + " lr")
		c.Create("A/B")
		if got := rightsOf(c, "A/B", friend); got != "lr" {
			t.Errorf("the child gives the rights %q, want its parent's", got)
		}
		c.OK("SETACL A " + x.user + " lra")
		// Cyrus lets an owner do this whatever the ACL says.
		if beside, across := c.Do("CREATE A/Near"), c.Do("CREATE A/C"); across.Status != beside.Status {
			t.Errorf("got %v across the edge, and %v on the parent's backend", across, beside)
		}

		x.near.Relay.Refuse(true)
		x.near.Relay.CutAll()
		c.Create("A/D") // A backend that is down costs only its own mailboxes.
	})
}
