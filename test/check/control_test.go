package check

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/lab"
)

func openControl(t *testing.T, s *lab.Server, user, password string) (control.Control, error) {
	b := &routing.Backend{Name: "mail1", Address: s.Addr, TLS: routing.TLSNone, Control: new(routing.Control)}
	if s.ControlAddr != "" {
		b.Control.URL = "http://" + s.ControlAddr
	}
	c, err := control.Open(t.Context(), b, user, password, backend.ToolOptions(""), nil)
	if err == nil {
		t.Cleanup(c.Close)
	}
	return c, err
}

func expectAccount(t *testing.T, c control.Control, user string, wantAccount, wantMail bool) {
	t.Helper()
	if got, err := c.HasAccount(t.Context(), user); got != wantAccount || err != nil {
		t.Errorf("HasAccount(%s) = %v, %v", user, got, err)
	}
	if got, err := c.MayHoldMail(t.Context(), user); got != wantMail || err != nil {
		t.Errorf("MayHoldMail(%s) = %v, %v", user, got, err)
	}
}

func expectUsers(t *testing.T, c control.Control, want ...string) {
	t.Helper()
	if got, err := c.Users(t.Context()); !slices.Equal(got, want) || err != nil {
		t.Errorf("the users are %q, %v; want %q", got, err, want)
	}
}

func TestDoveadmFindsUsersWithoutCreatingThem(t *testing.T) {
	t.Parallel()
	s := lab.StartDovecot(t, lab.DovecotOptions{Control: true, OnlyUsers: true, Users: map[string]string{"ann": "x", "j.doe@example.org": "x"}})
	s.Login(t, "j.doe@example.org").Create("Sent")
	c, err := openControl(t, s, "doveadm", lab.MasterPassword)
	if err != nil {
		t.Fatal(err)
	}
	expectUsers(t, c, "ann", "j.doe@example.org")
	expectAccount(t, c, "j.doe@example.org", true, true)
	expectAccount(t, c, "ann", true, false)
	expectAccount(t, c, "nobody", false, false)
	doveadm, _ := c.(*control.Doveadm)
	expected := map[string]bool{"nobody": false, "ann": false, "j.doe@example.org": true}
	if got := doveadm.MayHoldMailEach(t.Context(), []string{"nobody", "ann", "a*", "j.doe@example.org"}); !maps.Equal(got, expected) {
		t.Errorf("MayHoldMailEach = %v, expected %v", got, expected)
	}
	if _, err := os.Stat(filepath.Dir(s.Maildir("ann"))); err == nil {
		t.Error("looking made ann's directory")
	}
	if _, err := openControl(t, s, "doveadm", "wrong"); err == nil || !strings.Contains(err.Error(), "doveadm_password") {
		t.Errorf("a wrong password gives %v", err)
	}
	s.ControlAddr = ""
	if _, err := openControl(t, s, "doveadm", lab.MasterPassword); err == nil || !strings.Contains(err.Error(), "needs a url") {
		t.Errorf("an entry without a url gives %v", err)
	}
}

func TestCyrusAdministratorFindsUsersWithoutCreatingThem(t *testing.T) {
	t.Parallel()
	for _, classic := range []bool{false, true} {
		s := lab.StartCyrus(t, lab.CyrusOptions{Classic: classic, VirtualDomains: true})
		s.Login(t, "ann").Create(s.Personal + "Sent")
		s.Login(t, "doe@example.org").OK("NOOP")
		s.CreateShared(t, "news")
		c, err := openControl(t, s, lab.Admin, lab.MasterPassword)
		if err != nil {
			t.Fatal(err)
		}
		expectAccount(t, c, "ann", true, true)
		expectAccount(t, c, "doe@example.org", true, true)
		for _, absent := range []string{"an", "doe", "ann@example.org", "a%"} {
			expectAccount(t, c, absent, false, false)
		}
		expectUsers(t, c, "ann", "doe@example.org")
		if _, err := openControl(t, s, lab.Master, lab.MasterPassword); err == nil || !strings.Contains(err.Error(), "not among the admins") {
			t.Errorf("a login that is no administrator's gives %v", err)
		}
	}
}
