package mailstore_test

import (
	"testing"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/routing/routingtest"
)

func TestAMountRenamesItsSubtreeAndCoversUpTheOldName(t *testing.T) {
	name := func(text string) namespace.Name { return routingtest.Name(t, text) }
	account := &mailstore.Account{Mounts: map[namespace.Name]namespace.Name{name("user/ann/Old"): name("user/ann/Attic")}}
	for shown, stored := range map[string]string{"user/ann/Old/2019": "user/ann/Attic/2019", "user/ann/Older": "user/ann/Older"} {
		if got := account.Stored(name(shown)); got != name(stored) {
			t.Errorf("%s is stored as %s", shown, got)
		}
		if got, visible := account.Shown(name(stored)); !visible || got != name(shown) {
			t.Errorf("%s is shown as %s (%v)", stored, got, visible)
		}
	}
	if _, visible := account.Shown(name("user/ann/Old")); visible {
		t.Error("the server's own Old shows through the mount")
	}
}
