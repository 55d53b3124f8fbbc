package master_test

import (
	"errors"
	"testing"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

func TestASiteWithoutAMasterTakesOnlyAUsersOwnPassword(t *testing.T) {
	table := memcluster.Start(t).Table("default: one")
	site := master.NewSite(&config.Config{Limits: limits.Default()}, table.Settings(), table.Backend("one"))
	defer site.Close()
	if _, err := site.Open(t.Context(), "alice"); !errors.Is(err, master.ErrNoLogin) {
		t.Errorf("as a master: %v", err)
	}
	if answer, _ := site.MayHoldMail(t.Context(), "alice"); answer != master.CannotTell {
		t.Errorf("it claims to know whether Alice has mail: %v", answer)
	}
	if _, err := site.OpenAs(t.Context(), backend.Login{User: "alice", Secret: "wrong"}); !errors.As(err, new(*master.LoginError)) {
		t.Errorf("with a wrong password: %v", err)
	}
	session, err := site.OpenAs(t.Context(), backend.Login{User: "alice", Secret: memcluster.Password})
	if err != nil {
		t.Fatal(err)
	}
	defer session.Close()
	if name, err := session.View.ParseTree("Sent"); err != nil || name.String() != "user/alice/Sent" {
		t.Errorf("got %s, %v", name, err)
	}
}
