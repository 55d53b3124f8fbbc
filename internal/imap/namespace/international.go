package namespace

import (
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"
)

// A Name keeps an internationalised user name or domain as it was given, because a backend
// knows an account in only one form. Routes and holds apply to all its forms alike.

// IsInternationalized reports whether text, in lower case, has a byte beyond ASCII or an IDNA A-label.
func IsInternationalized(text string) bool {
	for i := range len(text) {
		if text[i] >= utf8.RuneSelf {
			return true
		}
	}
	return strings.Contains(text, "xn--")
}

// IsInternationalized reports whether n's owner or domain may have other forms.
func (n Name) IsInternationalized() bool { return IsInternationalized(n.Root().key) }

func lowerASCII(text string) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, text)
}

// FoldDomain returns domain in lower case and, if it is valid under IDNA (RFC 5891), in A-labels.
func FoldDomain(domain string) string {
	if domain = strings.ToLower(domain); IsInternationalized(domain) {
		if folded, err := idna.Lookup.ToASCII(domain); err == nil && folded != "" {
			return folded
		}
	}
	return domain
}

// IsSameDomain reports whether a and b are forms of one domain.
func IsSameDomain(a, b string) bool { return FoldDomain(a) == FoldDomain(b) }

// DomainForms returns, without duplicates, domain in lower case, in A-labels and in U-labels.
func DomainForms(domain string) []string {
	forms := []string{strings.ToLower(domain)}
	if !IsInternationalized(forms[0]) {
		return forms
	}
	folded := FoldDomain(domain)
	decoded, err := idna.Lookup.ToUnicode(folded)
	if folded != forms[0] {
		forms = append(forms, folded)
	}
	if err == nil && !slices.Contains(forms, decoded) {
		forms = append(forms, decoded)
	}
	return forms
}

// LowerRoot returns n with every letter of its owner and domain in lower case.
func (n Name) LowerRoot() Name {
	if lower := (Name{strings.ToLower(n.Root().key)}); lower != n.Root() {
		return n.Rebase(n.Root(), lower)
	}
	return n
}

// Fold returns the one name that all forms of n share.
func (n Name) Fold() Name {
	if !n.IsInternationalized() {
		return n
	}
	return n.LowerRoot().InDomain(FoldDomain(n.Domain()))
}

// Forms returns n.LowerRoot() in each of its [DomainForms].
func (n Name) Forms() (forms []Name) {
	for _, domain := range DomainForms(n.Domain()) {
		forms = append(forms, n.LowerRoot().InDomain(domain))
	}
	return forms
}

// AlternativeLogins returns the other forms in which a backend may know a normalised user.
func AlternativeLogins(user string) (logins []string) {
	local, domain := SplitUser(user)
	for _, form := range DomainForms(domain) {
		logins = append(logins, joinUser(local, form), joinUser(strings.ToLower(local), form))
	}
	return slices.DeleteFunc(slices.Compact(logins), func(login string) bool { return login == user })
}
