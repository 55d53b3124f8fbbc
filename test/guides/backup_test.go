package guides

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// Each way back starts from an emptied Consul, and from a route that is newer than the backup.
func TestRestoringTheTable(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	for _, way := range []string{"Restore a snapshot", "Restore only the table", "With no backup"} {
		t.Run(way, func(t *testing.T) {
			s := newSite(t)
			lab.RequireProgram(t, "jq")
			state := filepath.Join(s.Dir, "state")
			page := guide(t, "backup").With("/var/lib/imapproxy", state)
			mail1, mail2 := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2)
			describeBackends := func() {
				s.put("backends/mail1", mail1.Entry())
				s.put("backends/mail2", mail2.Entry())
			}
			describeBackends()
			s.Run("imapproxy route set default mail1; echo user/bob,mail2 | imapproxy route import --yes -", 0)
			p := s.serve("state_dir: " + state + "\n")
			s.RunPage(page.Under("Take a backup"))

			s.put("routes/user/carol", "mail2")
			lab.WaitUntil(t, "the saved table", func() bool {
				return strings.Contains(s.Run("imapproxy route export --from-state state", 0), "user/carol")
			})
			want := s.Run("imapproxy route export", 0)
			s.consul.API(t, "DELETE", "/v1/kv/imapproxy/?recurse", "")

			s.RunPage(page.Under("Before you restore"))
			if way == "With no backup" {
				describeBackends()
			}
			if s.RunPage(page.Under(way)); way != "With no backup" {
				s.RunPage(page.Under("Bring the routes up to date"))
			}
			s.RunPage(page.Under("Accept the table"))
			if got := s.Run("imapproxy route export", 0); got != want {
				t.Errorf("got %s, want %s", got, want)
			}
			user := lab.NewUser(t)
			s.put("routes/user/"+user, "mail2")
			awaitRoutes(t, p, user)
			rig.ExpectAppendReaches(t, p.Login(t, user), mail2, "Drafts")
			expectHolds(t, s.Run("imapproxy proxy list", 0), lab.Port(p.Addr))
		})
	}
}
