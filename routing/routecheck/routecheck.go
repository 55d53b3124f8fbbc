// Package routecheck finds the routes that are well formed, but can never match
// what their author meant. A table serves them as written. Commands refuse
// them, and proxies and check report them.
package routecheck

import (
	"fmt"
	"net/mail"
	"slices"
	"strings"
	"unicode"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// Key returns why a route's key can never match, and what to write in its place.
func Key(key routing.Key) error {
	if advice := advise(key); advice != "" {
		return fmt.Errorf("can never match: %s", advice)
	}
	return nil
}

func advise(key routing.Key) string {
	name := key.Name()
	domain, isDomain := strings.CutPrefix(key.String(), "domain/")
	if !isDomain {
		domain = name.Domain()
	}
	if strings.ContainsAny(domain, "*%") || strings.HasPrefix(domain, ".") {
		return "a domain is matched whole, without wildcards; write domain/NAME for each domain, or default for all"
	}
	if name.IsZero() {
		return ""
	}
	if advice := adviseOnOwner(name); advice != "" {
		return advice
	}
	levels := name.Below(name.Root())
	switch at := slices.IndexFunc(levels, isWildcard); {
	case at >= 0 && at == len(levels)-1:
		return fmt.Sprintf("a route has no wildcards, and covers all that is below it; write %s", name.Root().Child(levels[:at]...))
	case at >= 0:
		return "a route has no wildcards; write one for each folder"
	case name.Owner() != "" && len(levels) == 1 && strings.EqualFold(levels[0], "INBOX"):
		return fmt.Sprintf("INBOX is the root of a user's tree; write %s, and a deeper route for each folder that is elsewhere", name.Root())
	}
	return ""
}

func adviseOnOwner(name namespace.Name) string {
	owner := name.Owner()
	local, domain := namespace.SplitUser(owner)
	wild := isWildcard(local) || strings.HasPrefix(local, "*") || strings.HasSuffix(local, "*") || strings.HasPrefix(local, "%")
	switch plain := PlainUser(owner); {
	case owner == "":
	case wild && name.IsRoot() && domain != "":
		return "a route has no wildcards; write domain/" + domain
	case wild && name.IsRoot():
		return "a route has no wildcards; write default for all users, or import a route for each"
	case wild:
		return fmt.Sprintf("a route has no wildcards; import one for each user, such as %s", name.Rebase(name.Root(), namespace.Inbox("alice")))
	case plain != owner && plain != "":
		return fmt.Sprintf("%+q is not a login name; write %s", owner, name.Rebase(name.Root(), namespace.Inbox(plain)))
	default:
		if _, err := namespace.NormalizeUser(owner, ""); err != nil {
			return err.Error()
		}
	}
	return ""
}

func isWildcard(level string) bool { return level != "" && strings.Trim(level, "*%") == "" }

// PlainUser takes from a login name what address books and spreadsheets add to it.
func PlainUser(user string) string {
	user = strings.Map(func(r rune) rune {
		if r == '\u200b' || r == '\ufeff' || unicode.Is(unicode.Bidi_Control, r) {
			return -1
		}
		return r
	}, user)
	if strings.HasSuffix(user, ">") {
		if address, err := mail.ParseAddress(user); err == nil {
			user = address.Address
		}
	}
	if len(user) > 2 && user[0] == user[len(user)-1] && (user[0] == '\'' || user[0] == '"') {
		user = user[1 : len(user)-1]
	}
	return strings.TrimSpace(strings.TrimPrefix(user, "mailto:"))
}
