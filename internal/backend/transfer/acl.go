package transfer

import (
	"maps"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// An ACL maps identifiers to their rights.
type ACL map[string]string

// ReadACL returns a mailbox's ACL, in the rights of RFC 4314. It is nil if the
// server has none or keeps it back.
func ReadACL(c *backend.Conn, mailbox string) (ACL, error) {
	if !c.Capabilities.Has("ACL") {
		return nil, nil //nolint:nilnil // A nil ACL is documented.
	}
	var acl ACL
	_, err := c.Do(wire.Command("GETACL", mailbox), backend.Claim{Word: "ACL", Read: func(p *wire.Parser) error {
		acl = ACL{}
		for p.AString(); p.Accept(' '); {
			identifier := p.AString()
			acl[identifier] = c.StandardRights(p.Space().AString())
		}
		return nil
	}})
	return acl, err
}

// WriteACL makes a mailbox's ACL equal to acl, but leaves the entries of the
// identifiers in keep, who own the mailbox or must go on working in it. It
// reports whether the server took all of it.
func WriteACL(c *backend.Conn, mailbox string, acl ACL, keep ...string) (bool, error) {
	if acl == nil {
		return true, nil
	}
	present, err := ReadACL(c, mailbox)
	if err != nil {
		return false, err
	}
	// Any change may take away the right to make the next, so those that grant
	// it go first, and what the mailbox has inherited goes last.
	var first, rest, optional [][]byte
	for _, identifier := range slices.Sorted(maps.Keys(acl)) {
		rights := acl[identifier]
		had, listed := present[identifier]
		set := wire.Command("SETACL", mailbox, identifier, rights)
		switch {
		case listed && had == rights, identifier == product.Owner:
		case slices.Contains(keep, identifier) && (listed || present == nil):
		case rights == "" && c.Product() == product.Dovecot && !strings.HasPrefix(identifier, "-"):
			// An empty entry overrides less specific ones there, but SETACL with no rights would delete it.
			revoke := wire.Command("SETACL", mailbox, identifier, "-"+backend.AllRights)
			if listed {
				rest = append(rest, revoke)
			} else {
				optional = append(optional, wire.Command("SETACL", mailbox, identifier, "l"), revoke)
			}
		case strings.Contains(rights, "a") && !strings.HasPrefix(identifier, "-"):
			first = append(first, set)
		default:
			rest = append(rest, set)
		}
	}
	whole, err := doAllWith(c, "ACL", first)
	if err == nil {
		_, err = doAllWith(c, "ACL", optional) // As installed, Dovecot refuses every entry for anyone.
	}
	if err != nil {
		return false, err
	}
	for _, identifier := range slices.Sorted(maps.Keys(present)) {
		switch _, expected := acl[identifier]; {
		case expected, identifier == product.Owner, product.IsGlobal(c.Product(), identifier), slices.Contains(keep, identifier):
		case identifier == "authenticated" && acl["anyone"] != "" && c.Product() == product.Dovecot:
			// If the entry for anyone is refused, this one must stay. Without it the namespace's
			// default rights would apply, which no later GETACL shows.
			accepted, err := doAll(c, [][]byte{wire.Command("SETACL", mailbox, "anyone", acl["anyone"])})
			if err != nil {
				return false, err
			} else if !accepted {
				continue
			}
			fallthrough
		default:
			rest = append(rest, wire.Command("DELETEACL", mailbox, identifier))
		}
	}
	restAccepted, err := doAllWith(c, "ACL", rest)
	return whole && restAccepted, err
}

// doAllWith runs commands that need a capability, and reports whether they all succeeded.
func doAllWith(c *backend.Conn, capability string, commands [][]byte) (bool, error) {
	if !c.Capabilities.Has(capability) {
		return len(commands) == 0, nil
	}
	return doAll(c, commands)
}

func doAll(c *backend.Conn, commands [][]byte) (bool, error) {
	statuses, err := c.DoAll(commands)
	return err == nil && !slices.ContainsFunc(statuses, func(s wire.Status) bool { return !s.OK() }), err
}
