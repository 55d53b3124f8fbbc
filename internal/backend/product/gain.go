package product

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"math/bits"
	"slices"
	"strings"
)

// An ACL is a mailbox's access control list, as one product evaluates it.
type ACL struct {
	Product Product
	// Entries maps identifiers to rights, both as GETACL reports them.
	Entries map[string]string
}

// A Scope says whose rights are compared.
type Scope struct {
	// Exempt are the users who are left out, such as the mailbox's owner.
	Exempt []string
	// DefaultDomain may be omitted from a user's name.
	DefaultDomain string
	// Anonymous is set if there are anonymous logins.
	Anonymous bool
	// Public is set for a mailbox that no user owns.
	Public bool
}

func (s Scope) normalizeUser(user string) string {
	return strings.TrimSuffix(user, "@"+s.DefaultDomain)
}

func (s Scope) isExempt(user string) bool {
	return user != "" && slices.ContainsFunc(s.Exempt, func(exempt string) bool { return s.normalizeUser(exempt) == s.normalizeUser(user) })
}

// A GainError names somebody who has rights under one ACL and not under another.
type GainError struct {
	// User is empty for a user whom neither ACL names.
	User   string
	Groups []string
	Rights string
}

func (e *GainError) Error() string {
	who := cmp.Or(e.User, "any user")
	if len(e.Groups) > 0 {
		who += " as a member of " + strings.Join(e.Groups, " and ")
	}
	return fmt.Sprintf("%s would gain the rights %q", who, e.Rights)
}

// maxGroups limits the groups in a comparison. Membership is unknown, so it tries every subset of them.
const maxGroups = 10

// CheckNoGain returns nil if nobody in scope has an effective right under after
// that they lack under before, whichever groups they belong to. Otherwise it
// returns a [*GainError], or an error for more than maxGroups groups.
// With the ACLs swapped, it finds a loss.
func CheckNoGain(before, after ACL, scope Scope) error {
	gains, err := findGains(before, after, scope)
	if err != nil {
		return err
	}
	for gain := range gains {
		return gain
	}
	return nil
}

// findGains yields the gains of unnamed users first, and those that need the fewest groups first.
func findGains(before, after ACL, scope Scope) (iter.Seq[*GainError], error) {
	if before.Product == after.Product && maps.Equal(before.Entries, after.Entries) {
		return func(func(*GainError) bool) {}, nil
	}
	old, next := parseACL(before, scope), parseACL(after, scope)
	users, groups := listPrincipals(old, next, scope)
	if len(groups) > maxGroups {
		return nil, fmt.Errorf("cannot compare effective rights: the ACLs name %d groups, and the limit is %d", len(groups), maxGroups)
	}
	memberships := listSubsets(groups)
	return func(yield func(*GainError) bool) {
		for _, user := range users {
			for _, membership := range memberships {
				had, _ := old.getRights(user, membership)
				_, has := next.getRights(user, membership)
				if gained := has &^ had; gained != 0 && !yield(&GainError{user, membership, gained.String()}) {
					return
				}
			}
		}
	}, nil
}

// listPrincipals returns, in order, the users and groups that two ACLs can distinguish. The user "" stands for all others.
func listPrincipals(a, b parsedACL, scope Scope) (users, groups []string) {
	users = slices.AppendSeq(slices.AppendSeq([]string{"", anonymousUser}, maps.Keys(a.byUser)), maps.Keys(b.byUser))
	users = slices.DeleteFunc(users, func(user string) bool {
		return user == anonymousUser && !scope.Anonymous || scope.isExempt(user)
	})
	for _, e := range slices.Concat(a.general, b.general) {
		if e.tier >= tierGroup {
			groups = append(groups, e.name)
		}
	}
	slices.Sort(users)
	slices.Sort(groups)
	return slices.Compact(users), slices.Compact(groups)
}

// listSubsets returns every subset of names, the smallest first.
func listSubsets(names []string) [][]string {
	subsets := make([][]string, 1<<len(names))
	for mask := 1; mask < len(subsets); mask++ {
		subsets[mask] = append([]string{names[bits.TrailingZeros(uint(mask))]}, subsets[mask&(mask-1)]...)
	}
	slices.SortStableFunc(subsets, func(a, b []string) int { return cmp.Compare(len(a), len(b)) })
	return subsets
}
