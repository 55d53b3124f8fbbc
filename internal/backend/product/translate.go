package product

import (
	"maps"
	"slices"
	"strings"
)

// TranslateACL returns entries for the product to, under which nobody in scope has
// a right that they lack under source. If it finds none, it returns the error of [CheckNoGain].
//
// leftOut lists, in order, the identifiers that have no equivalent there. Where the rules
// of the two products cannot agree, somebody loses a right, which CheckNoGain finds in reverse.
// A server may refuse an entry or add its own, so callers check the ACL that it then reports.
func TranslateACL(source ACL, to Product, scope Scope) (entries map[string]string, leftOut []string, err error) {
	entries = map[string]string{}
	for _, identifier := range slices.Sorted(maps.Keys(source.Entries)) {
		if translated, ok := TranslateIdentifier(identifier, source.Product, to, scope.Anonymous); ok {
			entries[translated] = source.Entries[identifier]
		} else {
			leftOut = append(leftOut, identifier)
		}
	}
	if to == Dovecot && source.Product != Dovecot {
		adaptToPrecedence(entries, scope)
	}
	for {
		gains, err := findGains(source, ACL{to, entries}, scope)
		if err != nil {
			return nil, nil, err
		}
		// A repair for unnamed users may cover named ones and larger memberships, so those wait for the next pass.
		var first *GainError
		changed := false
		for gain := range gains {
			if first == nil {
				first = gain
			} else if first.User == "" && (gain.User != "" || len(gain.Groups) > len(first.Groups)) {
				break
			}
			changed = revokeGain(entries, to, gain) || changed
		}
		if first == nil {
			return entries, leftOut, nil
		} else if !changed {
			return nil, nil, first
		}
	}
}

// adaptToPrecedence rewrites entries that were meant for a union, for Dovecot.
func adaptToPrecedence(entries map[string]string, scope Scope) {
	common, hasCommon := entries["anyone"]
	if !hasCommon {
		// Dovecot gives a user who matches no entry the namespace's default rights.
		if _, matchesAll := entries["authenticated"]; scope.Public && !matchesAll {
			entries["anyone"], entries["authenticated"] = "", ""
		}
		return
	}
	for identifier, rights := range entries {
		if !strings.HasPrefix(identifier, "-") && !scope.isExempt(identifier) {
			entries[identifier] = (parseRights(rights) | parseRights(common)).String()
		}
	}
}

// revokeGain removes gain.Rights from the narrowest identifier that covers it, and reports whether entries changed.
func revokeGain(entries map[string]string, p Product, gain *GainError) (changed bool) {
	gained := parseRights(gain.Rights)
	set := func(identifier string, rights rightSet) {
		changed = changed || rights != parseRights(entries[identifier])
		entries[identifier] = rights.String()
	}
	deny := func(identifier string) { set("-"+identifier, parseRights(entries["-"+identifier])|gained) }
	switch {
	case gain.User != "":
		deny(gain.User)
	case len(gain.Groups) > 0:
		deny(p.acl().groups[0] + gain.Groups[0])
	default: // A negative entry for everybody would apply to the owner too.
		for identifier, rights := range entries {
			if key, negative, ok := p.acl().parseIdentifier(identifier); ok && !negative && key.tier < tierGroup {
				set(identifier, parseRights(rights)&^gained)
			}
		}
	}
	return changed
}
