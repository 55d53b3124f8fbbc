package backend

import (
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// Capabilities is an immutable list of a server's capabilities.
type Capabilities struct {
	text  string
	names []string // in upper case, sorted
}

// ParseCapabilities reads a list that is separated by spaces.
func ParseCapabilities(text string) *Capabilities {
	names := strings.Fields(strings.ToUpper(text))
	slices.Sort(names)
	return &Capabilities{strings.Clone(text), slices.Compact(names)}
}

// Has reports whether a capability, given in upper case, is in the list.
func (c *Capabilities) Has(name string) bool {
	_, found := slices.BinarySearch(c.Names(), name)
	return found
}

// Value returns what follows the = of the first capability NAME=VALUE.
func (c *Capabilities) Value(name string) (string, bool) {
	names := c.Names()
	if i, _ := slices.BinarySearch(names, name+"="); i < len(names) && strings.HasPrefix(names[i], name+"=") {
		return names[i][len(name)+1:], true
	}
	return "", false
}

// Names returns the list, sorted and in upper case. It must not be changed.
func (c *Capabilities) Names() []string {
	if c == nil {
		return nil
	}
	return c.names
}

func (c *Conn) recordCapabilities(status wire.Status) {
	if status.Code == "CAPABILITY" {
		c.Capabilities = c.member.parse(status.Args)
	}
}

func (c *Conn) claimCapabilities() Claim {
	return Claim{"CAPABILITY", func(p *wire.Parser) error {
		c.Capabilities = c.member.parse(string(p.Rest()))
		return nil
	}}
}

// LearnCapabilities asks for the list, unless the server has volunteered it.
func (c *Conn) LearnCapabilities() error {
	if c.Capabilities == nil {
		if _, err := c.Do([]byte("CAPABILITY"), c.claimCapabilities()); err != nil {
			return err
		}
	}
	c.recognize("")
	return nil
}

// recognize tells the product, if that is still unknown, from the capabilities
// and the text of the greeting. Signs of a product that ignores whom a master acts
// for outweigh all else, since a wrong flavor or another proxy may hide it.
func (c *Conn) recognize(greeting string) {
	switch seen := product.Recognize(greeting, c.Capabilities.Has); {
	case c.product != nil && c.product.MasterLogin() == product.MasterActsForItself:
	case seen.MasterLogin() == product.MasterActsForItself:
		c.product = seen
	case c.backend.Flavor == "cyrus":
		c.product = product.Cyrus
	case c.product == nil || c.product == product.Unknown:
		c.product = seen
	}
}
