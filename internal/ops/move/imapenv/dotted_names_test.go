package imapenv

import (
	"testing"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/routing/routingtest"
)

func TestAMountedMailboxHasOneName(t *testing.T) {
	shown, stored := routingtest.Name(t, "user/alice/v1.0"), routingtest.Name(t, "user/alice/v1^0")
	a := &mailstore.Account{Mounts: map[namespace.Name]namespace.Name{shown: replaceRefusedCharacters(shown, true)}}
	if back, ok := a.Shown(a.Stored(shown.Child("x"))); !ok || back != shown.Child("x") || a.Stored(shown) != stored {
		t.Errorf("it is stored as %s, and comes back as %s", a.Stored(shown), back)
	}
	if _, ok := a.Shown(shown); ok {
		t.Error("the mailbox that the mount covers up is shown")
	}
}
