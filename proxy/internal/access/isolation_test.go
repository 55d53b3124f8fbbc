package access_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/routing/routingtest"
)

func TestDomainsAreIsolatedByDefault(t *testing.T) {
	bare, inA, inB := []string{"user/bob/x", "shared/x"}, []string{"user/bob@a.example/x", "shared@a.example/x"}, []string{"user/ann@b.example", "shared@b.example/x"}
	all := slices.Concat(bare, inA, inB)
	for user, reachable := range map[string][]string{"ann": bare, "anonymous": bare, "ann@a.example": inA, "admin@a.example": inA, "root": all} {
		for _, allowed := range []bool{false, true} {
			table := routingtest.Table(t, fmt.Sprintf(`{settings: {allow_cross_domain_shares: %t, login: {admins: [root, admin@a.example], anonymous: true}},
				backends: {home: {address: "home:143"}}, routes: {default: home}}`, allowed))
			u, _ := auth.NewUser(backend.Login{User: user}, table, nil)
			for _, mailbox := range all {
				name := routingtest.Name(t, mailbox)
				verdict := access.Decide(access.Subject{User: u, Home: "home", Table: table}, name, table.Lookup(name).Route, access.Read).Verdict
				if expected := allowed || slices.Contains(reachable, mailbox); (verdict == access.Allowed) != expected {
					t.Errorf("allow_cross_domain_shares %t: %s on %s has the verdict %d, expected access: %t", allowed, user, mailbox, verdict, expected)
				}
			}
		}
	}
}
