package product

import (
	"slices"
	"strings"
)

// Owner is the identifier in Dovecot's and Courier's ACLs for whoever holds the mailbox.
const Owner = "owner"

// An aclDialect is how one product formats the identifiers of an ACL (RFC 4314 section 2).
type aclDialect struct {
	// groups are the prefixes of a group's name. The first is the one to write.
	groups []string
	// words are the identifiers, beside anyone, that name no user.
	words []string
	// global starts an entry that comes from the server's configuration.
	global string
	// rules are the ways in which it may combine the entries that match a user.
	rules []combineRule
}

func (d aclDialect) cutGroup(identifier string) (string, bool) {
	for _, prefix := range d.groups {
		if group, ok := strings.CutPrefix(identifier, prefix); ok {
			return group, true
		}
	}
	return "", false
}

// IsGlobal reports whether an ACL entry comes from the server's configuration,
// so that no client can set or delete it.
func IsGlobal(p Product, identifier string) bool {
	global := p.acl().global
	return global != "" && strings.HasPrefix(strings.TrimPrefix(identifier, "-"), global)
}

// NamesUser returns the one user whom an identifier stands for. It reports false
// for a group, and for a word such as anyone.
func NamesUser(p Product, identifier string) (string, bool) {
	d := p.acl()
	name := strings.TrimPrefix(strings.TrimPrefix(strings.TrimPrefix(identifier, d.global), "-"), d.global)
	_, isGroup := d.cutGroup(name)
	return strings.TrimPrefix(name, "user="), !isGroup && name != "anyone" && !slices.Contains(d.words, name)
}

// TranslateIdentifier converts one product's identifier to another's syntax. It reports
// false if none means the same there, since a guess could grant rights to a
// stranger. anonymous says that anyone includes people who have not logged in.
func TranslateIdentifier(identifier string, from, to Product, anonymous bool) (string, bool) {
	if IsGlobal(from, identifier) {
		return "", false
	}
	if from == to {
		return identifier, true
	}
	name, negative := strings.CutPrefix(identifier, "-")
	_, wasUser := NamesUser(from, name)
	_, isUser := NamesUser(to, name)
	switch group, isGroup := from.acl().cutGroup(name); {
	case isGroup:
		name = to.acl().groups[0] + group
	case name == "authenticated" && !wasUser && isUser && !anonymous:
		name = "anyone"
	case name == Owner && !wasUser, name == "anonymous": // Each server sees to these in its own way.
	case wasUser != isUser || IsGlobal(to, name):
		return "", false
	}
	if negative {
		name = "-" + name
	}
	return name, true
}

// Identifies reports whether the identifier of an ACL entry is one user's name.
// Dovecot writes # before an entry of its global ACL file, and Courier user=.
func Identifies(identifier, user string) bool {
	return strings.EqualFold(strings.TrimPrefix(strings.TrimPrefix(identifier, "#"), "user="), user)
}

// IdentifiesOwner reports whether an identifier stands for the owner of the mailbox.
func IdentifiesOwner(identifier, owner string) bool {
	return Identifies(identifier, owner) || Identifies(identifier, Owner)
}
