package routing

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// Settings are what every proxy of a cluster must agree on, beside its
// backends and routes.
type Settings struct {
	// Namespaces says how clients see mailbox names.
	Namespaces namespace.Layout `json:"namespaces,omitzero"`
	// NamespacesFor replaces Namespaces for a "user/NAME" or a "domain/DOMAIN".
	NamespacesFor map[string]namespace.Layout `json:"namespaces_for,omitempty"`
	Login         struct {
		// DefaultDomain is left out of canonical names: alice@example.org is alice.
		DefaultDomain string `json:"default_domain,omitempty"`
		// Qualify sends backends alice@example.org rather than alice.
		Qualify bool `json:"qualify,omitempty"`
		// Domains allows master logins in domains that no route names.
		Domains []string `json:"domains,omitempty"`
		// Admins get the administrator's view, and never a master login.
		Admins []string `json:"admins,omitempty"`
		// Anonymous allows logins that see only shared mailboxes.
		Anonymous bool `json:"anonymous,omitempty"`
		// MasterSeparators are the characters with which a backend joins a
		// master's name to a user's.
		MasterSeparators string `json:"master_separators,omitempty"`
		// RecipientDelimiter holds the characters that may part a user from a
		// folder in an address. Nil means "+".
		RecipientDelimiter *string `json:"recipient_delimiter,omitempty"`
	} `json:"login,omitzero"`
	// Capabilities overrides what the proxy would advertise.
	Capabilities struct {
		Enable  []string `json:"enable,omitempty"`
		Disable []string `json:"disable,omitempty"`
	} `json:"capabilities,omitzero"`
	// AppearAs is what one server has answered, for clients that must see no change.
	AppearAs struct {
		// Capabilities is its list after login. No other extension is offered.
		Capabilities string `json:"capabilities,omitempty"`
		// Namespace is the data of its NAMESPACE response. It stands in for Namespaces.
		Namespace string `json:"namespace,omitempty"`
	} `json:"appear_as,omitzero"`
	// Passthrough lists unknown commands to relay to the selected backend, or home.
	Passthrough []string `json:"passthrough,omitempty"`
	// OtherUsersOn lists the backends, beside home, that LIST searches for other
	// users' folders. Nil means every one that holds a user.
	OtherUsersOn []string `json:"other_users_on,omitzero"`
	// AllowCrossDomainShares lets a user reach what a user of another domain has shared.
	AllowCrossDomainShares bool `json:"allow_cross_domain_shares,omitempty"`
	// RequireRegistration stops a proxy that Consul's ACLs do not let register,
	// since no live move could wait for it. Under ACLs, moves need it.
	RequireRegistration bool `json:"require_registration,omitempty"`
	// SoftDeleteRetention is how long soft-deleted messages are kept, as [ParseDuration] reads it.
	SoftDeleteRetention string          `json:"soft_delete_retention,omitempty"`
	Standby             StandbySettings `json:"standby,omitzero"`

	// copiesNamespaces is set in a table's settings if Namespaces comes from AppearAs.
	copiesNamespaces bool
}

// Retention returns SoftDeleteRetention, or its default.
func (s *Settings) Retention() time.Duration {
	retention, _ := ParseDuration(cmp.Or(s.SoftDeleteRetention, "7d")) // Check has vouched for it.
	return retention
}

// ParseDuration reads a duration that is not negative: a number of days, such as 7d, or what [time.ParseDuration] reads.
func ParseDuration(text string) (time.Duration, error) {
	number, inDays := strings.CutSuffix(text, "d")
	if days, err := strconv.ParseUint(number, 10, 16); inDays && err == nil {
		return time.Duration(days) * 24 * time.Hour, nil
	}
	duration, err := time.ParseDuration(text)
	if err != nil || duration < 0 {
		return 0, fmt.Errorf("%q is not a duration such as 7d, 12h or 0s", text)
	}
	return duration, nil
}

// Check reports the first error. Its text starts with the key at fault.
func (s *Settings) Check() error {
	if err := s.Namespaces.Check(); err != nil {
		return fmt.Errorf("namespaces: %w", err)
	}
	for _, text := range slices.Sorted(maps.Keys(s.NamespacesFor)) {
		if _, ok := s.layoutKey(text); !ok {
			return fmt.Errorf("namespaces_for: %s: must be user/NAME or domain/DOMAIN", text)
		}
		layout := s.NamespacesFor[text]
		if err := layout.Check(); err != nil {
			return fmt.Errorf("namespaces_for: %s: %w", text, err)
		}
	}
	if _, err := ParseDuration(cmp.Or(s.SoftDeleteRetention, "0s")); err != nil {
		return fmt.Errorf("soft_delete_retention: %w", err)
	}
	if err := s.Standby.check(); err != nil {
		return fmt.Errorf("standby: %w", err)
	}
	if err := s.checkLogin(); err != nil {
		return fmt.Errorf("login: %w", err)
	}
	if _, err := s.layout(); err != nil {
		return fmt.Errorf("appear_as: namespace: %w", err)
	}
	return cmp.Or(
		checkEach("appear_as: capabilities", strings.Fields(s.AppearAs.Capabilities), checkAtom),
		checkEach("capabilities: enable", s.Capabilities.Enable, checkAtom),
		checkEach("capabilities: disable", s.Capabilities.Disable, checkAtom),
		checkEach("passthrough", s.Passthrough, checkAtom),
		checkEach("other_users_on", s.OtherUsersOn, CheckBackendName),
	)
}

// CheckAnnouncements is [namespace.Layout.CheckAnnouncement] for each layout that
// the operator has written. One from AppearAs is a real server's, and is exempt.
func (s *Settings) CheckAnnouncements() error {
	if err := s.Namespaces.CheckAnnouncement(true); err != nil && !s.copiesNamespaces {
		return fmt.Errorf("namespaces: %w", err)
	}
	for _, text := range slices.Sorted(maps.Keys(s.NamespacesFor)) {
		if err := new(s.NamespacesFor[text]).CheckAnnouncement(text != "user/anonymous"); err != nil {
			return fmt.Errorf("namespaces_for: %s: %w", text, err)
		}
	}
	return nil
}

// layout returns how clients see names, unless NamespacesFor says otherwise.
func (s *Settings) layout() (namespace.Layout, error) {
	if s.AppearAs.Namespace == "" {
		return s.Namespaces, nil
	} else if s.Namespaces.IsComplete() {
		return s.Namespaces, errors.New("cannot be combined with a style, a delimiter or prefixes under namespaces")
	}
	p, layout := wire.NewParser([]byte(s.AppearAs.Namespace)), s.Namespaces
	announced := namespace.ParseSpaces(&p)
	if err := p.End(); err != nil {
		return s.Namespaces, fmt.Errorf(`it is not what follows "* NAMESPACE": %w`, err)
	} else if len(announced) == 0 || announced[0].Class != namespace.Personal {
		return s.Namespaces, errors.New("it has no personal namespace, so users would not see their own folders")
	}
	layout.Spaces = namespace.DiscoverLayout(announced).Spaces
	if err := layout.Check(); err != nil || !namespace.AreAnnounced(layout.Spaces, announced) {
		return s.Namespaces, errors.Join(errors.New("these cannot be copied as they are; describe them under namespaces instead"), err)
	}
	return layout, nil
}

func (s *Settings) checkLogin() error {
	if s.Login.DefaultDomain != "" {
		if err := checkDomain(s.Login.DefaultDomain); err != nil {
			return fmt.Errorf("default_domain: %w", err)
		}
	} else if s.Login.Qualify {
		return errors.New("qualify: needs default_domain")
	}
	return cmp.Or(
		checkRecipientDelimiter(s.Login.RecipientDelimiter),
		checkEach("domains", s.Login.Domains, checkDomain),
		checkEach("admins", s.Login.Admins, func(user string) error {
			_, err := namespace.NormalizeUser(user, "")
			return err
		}),
	)
}

// layoutKey returns the canonical form of a key of NamespacesFor.
func (s *Settings) layoutKey(text string) (Key, bool) {
	key, err := ParseKey(text)
	_, isDomain := key.domain()
	isUser := key.Name().Owner() != "" && key.Name().IsRoot()
	return key.Canonical(s.Login.DefaultDomain), err == nil && (isDomain || isUser)
}

// normalized returns a copy with defaults filled in, and with names in the
// case in which the proxy compares them.
func (s *Settings) normalized() Settings {
	n := *s
	n.Namespaces, _ = s.layout() // Check has vouched for it.
	n.copiesNamespaces = s.copiesNamespaces || s.AppearAs.Namespace != ""
	n.AppearAs.Namespace, n.AppearAs.Capabilities = "", strings.Join(strings.Fields(s.AppearAs.Capabilities), " ")
	n.Login.DefaultDomain = strings.ToLower(s.Login.DefaultDomain)
	n.Login.Domains = mapped(s.Login.Domains, strings.ToLower)
	n.Login.Admins = mapped(s.Login.Admins, func(admin string) string {
		user, _ := namespace.NormalizeUser(admin, s.Login.DefaultDomain) // Check has vouched for it.
		return user
	})
	if n.Login.MasterSeparators == "" {
		n.Login.MasterSeparators = "*"
	}
	n.Capabilities.Enable = mapped(s.Capabilities.Enable, strings.ToUpper)
	n.Capabilities.Disable = mapped(s.Capabilities.Disable, strings.ToUpper)
	n.Passthrough = mapped(s.Passthrough, strings.ToUpper)
	return n
}

// checkAtom refuses what could not stand bare in a response (RFC 3501 section 9).
func checkAtom(word string) error {
	if word == "" || strings.ContainsFunc(word, func(r rune) bool {
		return r <= ' ' || r > '~' || strings.ContainsRune(`(){%*"\]`, r)
	}) {
		return fmt.Errorf("%q is not a single IMAP word", word)
	}
	return nil
}

func checkEach(key string, values []string, check func(string) error) error {
	for _, value := range values {
		if err := check(value); err != nil {
			return fmt.Errorf("%s: %w", key, err)
		}
	}
	return nil
}

func checkOneOf[T ~string](key string, value T, allowed ...string) error {
	if value != "" && !slices.Contains(allowed, string(value)) {
		return fmt.Errorf("%s: %q is not one of %s", key, value, strings.Join(allowed, ", "))
	}
	return nil
}

func mapped(values []string, f func(string) string) []string {
	values = slices.Clone(values)
	for i, value := range values {
		values[i] = f(value)
	}
	return values
}
