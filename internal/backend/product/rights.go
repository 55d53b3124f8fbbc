package product

import (
	"cmp"
	"slices"
	"strings"
)

// AllRights is the rights of RFC 4314, which mean the same on every server.
const AllRights = "lrswipkxtea"

// A rightSet has one bit for each of [AllRights].
type rightSet uint16

func parseRights(text string) (set rightSet) {
	for i, right := range AllRights {
		if strings.ContainsRune(text, right) {
			set |= 1 << i
		}
	}
	return set
}

func (set rightSet) String() string {
	var text []byte
	for i := range len(AllRights) {
		if set&(1<<i) != 0 {
			text = append(text, AllRights[i])
		}
	}
	return string(text)
}

// A tier is a kind of identifier. The order is Dovecot's, from least to most specific.
type tier uint8

const (
	tierAnyone tier = iota
	tierAuthenticated
	tierGroup
	tierUser
	tierGroupOverride
)

// An aclKey is an identifier without its product's syntax.
type aclKey struct {
	global bool
	tier   tier
	name   string
}

// An aclEntry is the positive and the negative rights of one identifier. Empty rights differ from absent ones.
type aclEntry struct {
	aclKey
	granted, denied       rightSet
	hasGranted, hasDenied bool
}

// parseIdentifier reports false for an identifier that stands for the owner or the administrators.
func (d aclDialect) parseIdentifier(identifier string) (key aclKey, negative, ok bool) {
	name, negative := strings.CutPrefix(identifier, "-")
	if d.global != "" {
		if name, key.global = strings.CutPrefix(name, d.global); key.global && !negative {
			name, negative = strings.CutPrefix(name, "-")
		}
	}
	switch group, isGroup := d.cutGroup(name); {
	case isGroup && name[0] == '!':
		key.tier, key.name = tierGroupOverride, group
	case isGroup:
		key.tier, key.name = tierGroup, group
	case name == "anyone":
		key.tier = tierAnyone
	case name == anonymousUser || !slices.Contains(d.words, name):
		key.tier, key.name = tierUser, strings.TrimPrefix(name, "user=")
	case name == "authenticated" || name == "authuser":
		key.tier = tierAuthenticated
	default:
		return key, negative, false
	}
	return key, negative, true
}

const anonymousUser = "anonymous"

// A parsedACL is an ACL, indexed so that the cost of evaluating it for one principal does not depend on the number of users.
type parsedACL struct {
	rules   []combineRule
	general []aclEntry            // all but those of tierUser
	byUser  map[string][]aclEntry // at most a local and a global one
}

func parseACL(acl ACL, scope Scope) parsedACL {
	d, entries := acl.Product.acl(), map[aclKey]aclEntry{}
	for identifier, rights := range acl.Entries {
		key, negative, ok := d.parseIdentifier(identifier)
		if !ok {
			continue
		}
		if key.tier == tierUser {
			key.name = scope.normalizeUser(key.name)
		}
		e := entries[key]
		if e.aclKey = key; negative {
			e.denied, e.hasDenied = e.denied|parseRights(rights), true
		} else {
			e.granted, e.hasGranted = e.granted|parseRights(rights), true
		}
		entries[key] = e
	}
	parsed := parsedACL{rules: d.rules, byUser: map[string][]aclEntry{}}
	for _, e := range entries {
		if e.tier == tierUser {
			parsed.byUser[e.name] = append(parsed.byUser[e.name], e)
		} else {
			parsed.general = append(parsed.general, e)
		}
	}
	return parsed
}

// getRights returns the effective rights of user as a member of groups. lower and upper differ only if the product's rule is unknown.
func (acl parsedACL) getRights(user string, groups []string) (lower, upper rightSet) {
	matching := slices.Clone(acl.byUser[user])
	for _, e := range acl.general {
		if e.tier == tierAnyone || e.tier == tierAuthenticated && user != anonymousUser || e.tier >= tierGroup && slices.Contains(groups, e.name) {
			matching = append(matching, e)
		}
	}
	lower = ^lower
	for _, combine := range acl.rules {
		rights := combine(matching)
		lower, upper = lower&rights, upper|rights
	}
	return lower, upper
}

// A combineRule computes effective rights from the entries that match a principal, which it may reorder. RFC 4314 section 2 leaves it to each server.
type combineRule func(matching []aclEntry) rightSet

// combineByUnion is the rule of Cyrus and Courier: all positive rights, less all negative ones.
func combineByUnion(matching []aclEntry) rightSet {
	var granted, denied rightSet
	for _, e := range matching {
		granted, denied = granted|e.granted, denied|e.denied
	}
	return granted &^ denied
}

// combineByPrecedence is Dovecot's rule. The first entry of a tier replaces the positive or
// negative rights of lower tiers, and the others of that tier add to it. Global entries outrank
// local ones, and discard their negative rights.
func combineByPrecedence(matching []aclEntry) rightSet {
	rank := func(e aclEntry) tier {
		if e.global {
			return e.tier + tierGroupOverride + 1
		}
		return e.tier
	}
	slices.SortFunc(matching, func(a, b aclEntry) int { return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.name, b.name)) })
	var granted, denied rightSet
	for i, e := range matching {
		startsTier := i == 0 || rank(matching[i-1]) != rank(e)
		if startsTier && e.hasGranted {
			granted = 0
		}
		if startsTier && (e.hasDenied || e.global && i > 0 && !matching[i-1].global) {
			denied = 0
		}
		granted, denied = granted|e.granted, denied|e.denied
	}
	return granted &^ denied
}
