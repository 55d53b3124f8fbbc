package routing

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

const (
	defaultKey   = "default"
	domainPrefix = "domain" + namespace.Separator
	userPrefix   = "user" + namespace.Separator

	maxKeyBytes = 4096
)

// A Key says what a route covers: a subtree (user/alice/Archive), a domain
// (domain/example.org) or everything else (default). Keys are comparable.
type Key struct{ text string }

// KeyOf returns the key of the subtree at n.
func KeyOf(n namespace.Name) Key { return Key{n.Key()} }

// ParseKey reads a key in the form of [Key.String], or a Cyrus internal name.
func ParseKey(text string) (Key, error) {
	if text == defaultKey || strings.HasPrefix(text, "domain/") {
		return KeyFromSegments(strings.Split(text, "/"))
	}
	return subtreeKey(namespace.ParseName(text))
}

// KeyFromSegments reverses [Key.Segments].
func KeyFromSegments(segments []string) (Key, error) {
	switch {
	case len(segments) == 1 && segments[0] == defaultKey:
		return Key{defaultKey}, nil
	case len(segments) > 0 && segments[0] == "domain":
		if len(segments) != 2 || checkDomain(segments[1]) != nil {
			return Key{}, errors.New("a domain's route is written domain/example.org")
		}
		return Key{domainPrefix + strings.ToLower(segments[1])}, nil
	}
	return subtreeKey(namespace.FromSegments(segments))
}

func subtreeKey(n namespace.Name, err error) (Key, error) {
	if err != nil {
		return Key{}, err
	}
	if len(n.Key()) > maxKeyBytes {
		return Key{}, fmt.Errorf("the name is longer than %d bytes", maxKeyBytes)
	}
	if domain := n.Domain(); domain != "" {
		if err := checkDomain(domain); err != nil {
			return Key{}, err
		}
	}
	return KeyOf(n), nil
}

func checkDomain(domain string) error {
	if domain == "" || !utf8.ValidString(domain) || strings.ContainsAny(domain, "/@!") ||
		strings.ContainsFunc(domain, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }) {
		return fmt.Errorf("%q is not a domain name", domain)
	}
	return nil
}

// String returns the key as operators write it.
func (k Key) String() string {
	if domain, ok := k.domain(); ok {
		return "domain/" + domain
	}
	return namespace.FromKey(k.text).String()
}

// Segments returns the levels of the key, unescaped.
func (k Key) Segments() []string { return strings.Split(k.text, namespace.Separator) }

// Name returns the root of the subtree that k covers. It is zero for the key
// of a domain and for default.
func (k Key) Name() namespace.Name {
	if _, ok := k.domain(); ok || k.text == defaultKey {
		return namespace.Name{}
	}
	return namespace.FromKey(k.text)
}

// Compare orders keys so that a subtree directly follows its root.
func (k Key) Compare(other Key) int { return cmp.Compare(k.text, other.text) }

// Canonical returns k without the default domain, and with its root in lower case. Two
// keys cover the same mailboxes when their canonical forms are equal.
func (k Key) Canonical(defaultDomain string) Key {
	if n := k.Name(); !n.IsZero() {
		return KeyOf(removeDefaultDomain(n, defaultDomain).LowerRoot())
	}
	return k
}

func removeDefaultDomain(n namespace.Name, defaultDomain string) namespace.Name {
	if defaultDomain != "" && namespace.IsSameDomain(n.Domain(), defaultDomain) {
		return n.InDomain("")
	}
	return n
}

// Forms returns the keys that a table treats as k: k in lower case, and then
// k with each other form of an internationalised domain.
func (k Key) Forms() (forms []Key) {
	if domain, ok := k.domain(); ok {
		for _, form := range namespace.DomainForms(domain) {
			forms = append(forms, Key{domainPrefix + form})
		}
		return forms
	}
	for _, form := range namespace.FromKey(k.text).Forms() {
		forms = append(forms, KeyOf(form))
	}
	return forms
}

// Bucket returns the number of the bucket that holds k when routes are packed.
func (k Key) Bucket() int { return bucketOf(namespace.FromKey(k.text).Root().LowerRoot().Key()) }

func (k Key) domain() (string, bool) { return strings.CutPrefix(k.text, domainPrefix) }

// bucketOf is part of the stored format. It hashes a root up to its domain, so
// that a tree stays in one bucket whatever the default domain is.
func bucketOf(root string) int {
	hash := uint32(2166136261) // FNV-1a
	for i := 0; i < len(root) && root[i] != '@'; i++ {
		hash = (hash ^ uint32(root[i])) * 16777619
	}
	return int((hash ^ hash>>16) % Buckets)
}
