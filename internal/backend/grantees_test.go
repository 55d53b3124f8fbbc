package backend

import (
	"slices"
	"testing"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/routing/shares"
)

func TestGranteesIn(t *testing.T) {
	acl := map[string]string{"alice": "lr", "owner": "lr", "Bob@example.org": "l", "-carol": "l", "dave": "", "$staff": "l", "#eve": "l"}
	if got := slices.Sorted(slices.Values(GranteesIn(product.Dovecot, acl, "alice"))); !slices.Equal(got, []string{shares.Everyone, "bob", "eve"}) {
		t.Errorf("got %q", got)
	}
}
