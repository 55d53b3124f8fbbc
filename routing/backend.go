package routing

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"net/netip"
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// The ways to secure a connection to a backend.
const (
	TLSStartTLS = "starttls"
	TLSImplicit = "implicit"
	TLSNone     = "none"
)

// The values of [Backend.SieveEncoding].
const (
	EncodingUTF8 = "utf-8"
	EncodingUTF7 = "utf-7"
)

// A Backend is one IMAP server.
type Backend struct {
	// Name is the key that the entry stands under.
	Name string `json:"-"`
	// Address is where the proxy connects. In a table it has a port, and it is
	// empty only for a foreign server, which is referred to and never entered.
	Address string `json:"address,omitempty"`
	// Service names the Consul service that supplies Address and Down.
	Service string `json:"service,omitempty"`
	// Public is the host, with an optional port, that referrals name.
	Public string `json:"public,omitempty"`
	// TLS is TLSStartTLS (the default), TLSImplicit (the default on port 993) or TLSNone.
	TLS string `json:"tls,omitempty"`
	// CAFile replaces the system's roots. It is a path on each proxy's host.
	CAFile string `json:"ca_file,omitempty"`
	// ServerName is the name that the certificate must bear, if not Address's host.
	ServerName string `json:"server_name,omitempty"`
	// Master names the credentials with which the proxy acts for a user.
	Master string `json:"master,omitempty"`
	// Protocol is "imap4" (the default) or "imap2".
	Protocol string `json:"protocol,omitempty"`
	// Flavor says whose naming conventions apply: "cyrus" or "other". By default it is detected.
	Flavor string `json:"flavor,omitempty"`
	// SieveEncoding is how its Sieve scripts encode mailbox names: EncodingUTF7 (the default for Cyrus) or EncodingUTF8.
	SieveEncoding string `json:"sieve_encoding,omitempty"`
	// Forward says how the client's address reaches the server: "id" (the default), "proxy" or "none".
	Forward string `json:"forward,omitempty"`
	// Namespaces and Capabilities state what would otherwise be learned after a login.
	Namespaces   *namespace.Layout `json:"namespaces,omitempty"`
	Capabilities []string          `json:"capabilities,omitempty"`
	// Control is the server's administrative interface, or nil.
	Control *Control `json:"control,omitempty"`
	// Standby names the backend that keeps a copy of all that routes put on this one.
	Standby string `json:"standby,omitempty"`
	// LMTP, POP3 and Sieve are where the server speaks those protocols, or nil.
	LMTP  *Endpoint `json:"lmtp,omitempty"`
	POP3  *Endpoint `json:"pop3,omitempty"`
	Sieve *Endpoint `json:"sieve,omitempty"`
	// Submission is the server that sends the mail of this backend's users, or nil. Backends may share one.
	Submission *Endpoint `json:"submission,omitempty"`
	// Weight is the share of users that it should hold, beside the others'. Zero counts as 1.
	Weight int `json:"weight,omitempty"`
	// Drain keeps new sessions away where a route has another choice.
	Drain bool `json:"drain,omitempty"`
	// HandedOver is the percentage of users whose sessions must leave, where their route has another choice.
	HandedOver int `json:"handed_over,omitempty"`
	// Down is set while Service has no healthy instance. It is never stored.
	Down bool `json:"-"`
	// WasSource is set once a move has left a stale copy there, or if it is a standby. It is not stored in the entry.
	WasSource bool `json:"-"`
}

const maxWeight = 1_000_000_000

// ForwardsByID reports whether the client's address is sent in an ID or XCLIENT command.
func (b *Backend) ForwardsByID() bool { return b.Forward == "" || b.Forward == "id" }

// HasHandedOver reports whether the tree of a mailbox is within HandedOver. Every proxy gives the same answer.
func (b *Backend) HasHandedOver(n namespace.Name) bool {
	return b.HandedOver > 0 && int(crc32.ChecksumIEEE([]byte(n.Root().Key()))%100) < b.HandedOver
}

// CheckBackendName reports why name cannot be a backend's. Names stand bare in
// Consul keys, import files and metric labels.
func CheckBackendName(name string) error {
	if !isPlain(name) || len(name) > 128 || name[0] == '.' || name[0] == '-' || strings.Contains(name, "..") {
		return fmt.Errorf("%q is not a backend's name: use up to 128 letters, digits and . _ -", name)
	}
	return nil
}

func isPlain(name string) bool {
	return name != "" && strings.Trim(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-") == ""
}

// Check reports the first error. Its text starts with the key at fault, if one is.
func (b *Backend) Check() error {
	switch {
	case b.Address == "" && b.Service == "" && b.Public == "":
		return errors.New("needs an address, a service, or (to be only referred to) a public address")
	case b.Address != "" && b.Service != "":
		return errors.New("service: cannot be combined with address")
	case b.Service != "" && !isPlain(b.Service):
		return fmt.Errorf("service: %q is not a service's name: use letters, digits and . _ -", b.Service)
	case b.Weight < 0 || b.Weight > maxWeight:
		return fmt.Errorf("weight: must be from 0 to %d", maxWeight)
	case b.HandedOver < 0 || b.HandedOver > 100:
		return errors.New("handed_over: must be from 0 to 100")
	case b.Standby != "" && CheckBackendName(b.Standby) != nil:
		return fmt.Errorf("standby: %w", CheckBackendName(b.Standby))
	case b.Namespaces != nil:
		if err := b.Namespaces.Check(); err != nil {
			return fmt.Errorf("namespaces: %w", err)
		}
	}
	return cmp.Or(
		checkAddress("address", b.Address),
		checkAddress("public", b.Public),
		checkOneOf("tls", b.TLS, TLSStartTLS, TLSImplicit, TLSNone),
		checkOneOf("protocol", b.Protocol, "imap4", "imap2"),
		checkOneOf("flavor", b.Flavor, "cyrus", "other"),
		checkOneOf("sieve_encoding", b.SieveEncoding, EncodingUTF8, EncodingUTF7),
		checkOneOf("forward", b.Forward, "none", "id", "proxy"),
		checkEach("capabilities", b.Capabilities, checkAtom),
		b.checkEndpoints(),
	)
}

func checkAddress(key, address string) error {
	if address == "" {
		return nil
	}
	hostPort := withPort(address, "143")
	host, port, _ := strings.CutLast(hostPort, ":")
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		host = host[1 : len(host)-1]
	}
	number, portErr := strconv.ParseUint(port, 10, 16)
	_, ipErr := netip.ParseAddrPort(hostPort)
	if portErr != nil || number == 0 || ipErr != nil && !isPlain(host) || strings.ContainsAny(host, "[]") {
		return fmt.Errorf("%s: %q is not HOST or HOST:PORT, such as mail1.example.org:143 or [2001:db8::1]:143", key, address)
	}
	return nil
}

func withPort(address, port string) string {
	if strings.HasSuffix(address, "]") || !strings.Contains(address, ":") {
		return address + ":" + port
	}
	return address
}

// filled returns a copy with its name and defaults filled in.
func (b *Backend) filled(name string) *Backend {
	f := *b
	f.Name = name
	f.TLS = cmp.Or(b.TLS, TLSStartTLS)
	f.LMTP, f.POP3, f.Sieve = b.LMTP.filled(f.TLS, "24", "24"), b.POP3.filled(f.TLS, "110", "995"), b.Sieve.filled(f.TLS, "4190", "4190")
	if b.TLS == "" && strings.HasSuffix(b.Address, ":993") {
		f.TLS = TLSImplicit // RFC 8314 3.2
	}
	f.Submission = b.Submission.filled(b.Submission.getSubmissionTLS(f.TLS), "587", "465")
	f.Capabilities = mapped(b.Capabilities, strings.ToUpper)
	switch {
	case b.Address == "" && b.Service != "":
		// Without an address it would pass for a foreign server. Nothing
		// resolves under .invalid (RFC 6761 6.4).
		f.Address, f.Down = b.Service+".invalid:143", true
	case b.Address != "" && b.TLS == TLSImplicit:
		f.Address = withPort(b.Address, "993")
	case b.Address != "":
		f.Address = withPort(b.Address, "143")
	}
	return &f
}
