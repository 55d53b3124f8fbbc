package clients

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestThreeDovecotsLookLikeOneThroughConsul(t *testing.T) {
	t.Parallel()
	consul := lab.StartConsul(t, lab.ConsulOptions{})
	put := func(t *testing.T, key, value string) { consul.CLI(t, "kv", "put", "imapproxy/"+key, value) }
	for name, kind := range map[string]lab.Kind{"home": lab.Dovecot1, "archive": lab.Dovecot2, "shared": lab.Dovecot3} {
		put(t, "backends/"+name, fmt.Sprintf(`{"address": %q, "public": %[1]q, "tls": "none"}`, lab.Shared(t, kind).Addr))
	}
	put(t, "routes/default", "home")
	proxy := lab.StartProxy(t, fmt.Sprintf("consul: {address: %q, prefix: imapproxy}", consul.Addr))

	// route makes a user whose three mailboxes each hold a message.
	route := func(t *testing.T) (u *rig.SplitUser, first []lab.Message) {
		u = rig.NewSplitUser(t)
		for _, place := range u.Mailboxes() {
			first = append(first, rig.NewEdgeCaseMessage("first in "+place.Name))
			place.Backend.Login(t, u.Name).Append(place.OnBackend, first[len(first)-1])
		}
		put(t, "routes/user/"+u.Name+"/Archive", "archive")
		put(t, "routes/"+u.TeamRoute, "shared")
		c := proxy.Login(t, u.Name)
		lab.WaitUntil(t, "the routes", func() bool { return c.Do("EXAMINE "+lab.Quote(u.Team)).Status == "OK" })
		return u, first
	}

	for name, tour := range map[string]func(*testing.T, tourJob) tourResult{"go-imap": goIMAPTour, "imaplib": imaplibTour, "mbsync": mbsyncTour} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			u, first := route(t)
			job := tourJob{Port: lab.Port(proxy.Addr), User: u.Name, Password: lab.Password, Date: first[0].Date.Format(`"02-Jan-2006 15:04:05 -0700"`)}
			var appended []lab.Message
			for i, place := range u.Mailboxes() {
				appended = append(appended, rig.NewEdgeCaseMessage("appended to "+place.Name))
				job.Mailboxes, job.Append = append(job.Mailboxes, place.Name), append(job.Append, appended[i].Body)
			}
			result := tour(t, job)
			for i, place := range u.Mailboxes() {
				if !slices.Contains(result.Listed, place.Name) {
					t.Errorf("%s is not among %q", place.Name, result.Listed)
				}
				if result.Read[i] != first[i].Body {
					t.Errorf("read from %s: %.300q, want %v", place.Name, result.Read[i], first[i])
				}
				got := place.Backend.Login(t, u.Name).Messages(place.OnBackend)
				for j := range got {
					got[j].Body = withoutMbsyncMark(got[j].Body)
				}
				if want := []lab.Message{first[i], appended[i], first[(i+2)%3]}; !slices.EqualFunc(got, want, lab.Message.Equal) {
					t.Errorf("%s holds\n%v, want\n%v", place.Name, got, want)
				}
			}
			if got := u.Home.Login(t, u.Name).Names(`LIST "" (Archive* ` + u.TeamOnBackend + `)`); got != nil {
				t.Errorf("home has gained %q", got)
			}
		})
	}

	t.Run("a referral leads to the mailbox", func(t *testing.T) {
		t.Parallel()
		u, first := route(t)
		c := proxy.Login(t, u.Name)
		c.OK(`RLIST "" INBOX`)
		reply := c.Do("SELECT " + lab.Quote(u.Team))
		url := regexp.MustCompile(`^\[REFERRAL imap://(\w+);AUTH=\*@([^/]+)/(\S+)\] `).FindStringSubmatch(reply.Text)
		if reply.Status != "NO" || url == nil {
			t.Fatalf("got %v", reply)
		}
		there := lab.Dial(t, url[2])
		there.Login(url[1], lab.Password)
		there.ExpectMessages(url[3], first[2])
	})

	t.Run("a route changes during a session", func(t *testing.T) {
		t.Parallel()
		u, first := route(t)
		moved := lab.NewMessage("on the new backend")
		direct := u.Shared.Login(t, u.Name)
		direct.Create("Archive")
		direct.Append("Archive", moved, moved)
		elsewhere, inside := proxy.Login(t, u.Name), proxy.Login(t, u.Name)
		inside.ExpectMessages("Archive", first[1])
		elsewhere.OK("SELECT INBOX")

		put(t, "routes/user/"+u.Name+"/Archive", "shared")
		lab.WaitUntil(t, "the new route", func() bool {
			return strings.Contains(elsewhere.OK("STATUS Archive (MESSAGES)").String(), "MESSAGES 2")
		})
		elsewhere.OK("COPY 1 Archive")
		direct.ExpectMessages("Archive", moved, moved, first[0])
		u.Archive.Login(t, u.Name).ExpectMessages("Archive", first[1])
		inside.Run("S: * BYE ...")
	})
}
