package backend

import (
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing/shares"
)

// GranteeOf returns the grantee for an identifier in a product's ACL.
func GranteeOf(p product.Product, identifier string) string {
	name, isUser := product.NamesUser(p, identifier)
	user, err := namespace.NormalizeUser(name, "")
	if !isUser || err != nil {
		return shares.Everyone
	}
	return shares.GranteeOfUser(user)
}

// GranteesIn returns those to whom a mailbox's ACL grants a right, less its owner.
func GranteesIn(p product.Product, acl map[string]string, owner string) (grantees []string) {
	for identifier, rights := range acl {
		if rights != "" && !strings.HasPrefix(strings.TrimPrefix(identifier, "#"), "-") && !product.IdentifiesOwner(identifier, owner) {
			grantees = append(grantees, GranteeOf(p, identifier))
		}
	}
	return grantees
}
