package product

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

type entries = map[string]string

func TestTranslateACL(t *testing.T) {
	for _, test := range []struct {
		from, to         Product
		source, expected entries
		scope            Scope
	}{
		{from: Dovecot, to: Cyrus, source: entries{"authenticated": "lrs", "bob": "l"}, expected: entries{"anyone": "lrs", "bob": "l", "-bob": "rs"}},
		{from: Dovecot, to: Cyrus, source: entries{"anyone": "lr", "$interns": "l"}, expected: entries{"anyone": "lr", "group:interns": "l", "-group:interns": "r"}},
		{from: Dovecot, to: Cyrus, source: entries{"$staff": "lr", "bob": ""}, expected: entries{"group:staff": "lr", "bob": "", "-bob": "lr"}},
		{from: Dovecot, to: Dovecot, source: entries{"bob": "lr", "#bob": "l"}, expected: entries{"bob": "lr", "-bob": "r"}},
		{from: Dovecot, to: Cyrus, source: entries{"anyone": "lr", "authenticated": "l"}, scope: Scope{Anonymous: true}, expected: entries{"anyone": "l"}},
		{from: Dovecot, to: Cyrus, source: entries{"anyone": "lr", "ann": "l"}, scope: Scope{Exempt: []string{"ann@a.example"}, DefaultDomain: "a.example"}, expected: entries{"anyone": "lr", "ann": "l"}},
		{from: Cyrus, to: Dovecot, source: entries{"anyone": "lr", "bob": "w"}, expected: entries{"anyone": "lr", "bob": "lrw"}},
		{from: Cyrus, to: Dovecot, source: entries{"bob": "lrw", "-anyone": "w", "-bob": "r"}, expected: entries{"bob": "lrw", "-anyone": "w", "-bob": "rw"}},
		{from: Cyrus, to: Dovecot, source: entries{"bob": "lr"}, scope: Scope{Public: true}, expected: entries{"bob": "lr", "anyone": "", "authenticated": ""}},
	} {
		if actual, _, err := TranslateACL(ACL{test.from, test.source}, test.to, test.scope); err != nil || !maps.Equal(actual, test.expected) {
			t.Errorf("%v from %s to %s: got %v, %v; expected %v", test.source, test.from, test.to, actual, err, test.expected)
		}
	}
}

func TestCheckNoGainNamesTheGain(t *testing.T) {
	err := CheckNoGain(ACL{Dovecot, entries{"$staff": "lr", "bob": "l"}}, ACL{Cyrus, entries{"group:staff": "lr", "bob": "l"}}, Scope{})
	if expected := `bob as a member of staff would gain the rights "r"`; err == nil || err.Error() != expected {
		t.Errorf("got %v, expected %s", err, expected)
	}
	many := entries{}
	for i := range maxGroups + 1 {
		many["$"+string(rune('a'+i))] = "l"
	}
	if _, _, err := TranslateACL(ACL{Dovecot, many}, Cyrus, Scope{}); err == nil || !strings.Contains(err.Error(), "11 groups") {
		t.Errorf("got %v for too many groups", err)
	}
	if _, _, err := TranslateACL(ACL{Dovecot, many}, Dovecot, Scope{}); err != nil {
		t.Errorf("got %v for an unchanged ACL", err)
	}
}

// hasRight is the reference model: it decides one right, from the identifiers that apply to a user.
func hasRight(acl ACL, user string, groups []string, right string) bool {
	withPrefix := func(prefix string) (identifiers []string) {
		for _, group := range groups {
			identifiers = append(identifiers, prefix+group)
		}
		return identifiers
	}
	tiers := [][]string{withPrefix("!$"), {user}, withPrefix("$"), {"authenticated"}, {"anyone"}}
	if acl.Product == Cyrus {
		tiers = [][]string{append(withPrefix("group:"), user, "anyone")}
	}
	isListed := func(sign string) (listed bool) {
		for _, identifiers := range tiers {
			decided := false
			for _, identifier := range identifiers {
				_, present := acl.Entries[sign+identifier]
				if _, opposite := acl.Entries[map[string]string{"": "-"}[sign]+identifier]; opposite && !present && !decided {
					break // On Dovecot, a first group without such an entry makes the others add to the lower tiers.
				}
				decided = decided || present
			}
			for _, identifier := range identifiers {
				listed = listed || strings.Contains(acl.Entries[sign+identifier], right)
			}
			if decided {
				break
			}
		}
		return listed
	}
	return isListed("") && !isListed("-")
}

func modelHasGain(before, after ACL) bool {
	for _, user := range []string{"bob", "carol", "stranger"} {
		for _, groups := range [][]string{nil, {"a"}, {"b"}, {"a", "b"}} {
			if slices.ContainsFunc([]string{"l", "r", "w"}, func(right string) bool {
				return hasRight(after, user, groups, right) && !hasRight(before, user, groups, right)
			}) {
				return true
			}
		}
	}
	return false
}

func generateACL(random *rand.Rand) ACL {
	acl, identifiers := ACL{Cyrus, entries{}}, []string{"anyone", "bob", "carol", "group:a", "group:b"}
	if random.IntN(2) == 0 {
		acl.Product, identifiers = Dovecot, []string{"anyone", "authenticated", "bob", "carol", "$a", "$b", "!$a"}
	}
	for range random.IntN(6) {
		identifier := []string{"", "", "-"}[random.IntN(3)] + identifiers[random.IntN(len(identifiers))]
		acl.Entries[identifier] = []string{"", "l", "r", "lr", "rw", "lrw"}[random.IntN(6)]
	}
	return acl
}

func TestComparisonAndTranslationAgreeWithTheModel(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	const rounds = 3000
	var gainCount, exactCount int
	for range rounds {
		before, after := generateACL(random), generateACL(random)
		expected := modelHasGain(before, after)
		if err := CheckNoGain(before, after, Scope{}); (err != nil) != expected {
			t.Fatalf("%v to %v: got %v, expected a gain: %v", before, after, err, expected)
		} else if expected {
			gainCount++
		}
		var err error
		if after.Entries, _, err = TranslateACL(before, after.Product, Scope{}); err != nil {
			if !errors.As(err, new(*GainError)) {
				t.Fatal(err)
			}
		} else if modelHasGain(before, after) {
			t.Fatalf("%v was translated to %v, which grants more", before, after)
		} else if !modelHasGain(after, before) {
			exactCount++
		}
	}
	// An empty translation would never gain anything.
	if gainCount < rounds/4 || exactCount < rounds*3/4 {
		t.Errorf("of %d rounds, %d had a gain, and %d were translated exactly", rounds, gainCount, exactCount)
	}
}
