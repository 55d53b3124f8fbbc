package connpool

import (
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
)

func (p *Pool) isEnabledOn(c *Connection) bool {
	return c.enabled == p.env.Enabled&capability.OnBackends
}

// enableOn turns on in a backend what the client has turned on.
func (p *Pool) enableOn(c *Connection) (err error) {
	if p.isEnabledOn(c) {
		return nil
	}
	switch c.enabled = p.env.Enabled & capability.OnBackends; {
	case p.env.Enabled.LacksModSeq(c.Capabilities):
	case p.env.Enabled.Has(capability.QResync):
		_, err = c.Do([]byte("ENABLE QRESYNC"))
	case c.Capabilities.Has("ENABLE"):
		_, err = c.Do([]byte("ENABLE CONDSTORE"))
	}
	return err
}

// SelectedLacksExtensions reports whether [Pool.EnableOnSelected] has a command to send.
func (p *Pool) SelectedLacksExtensions() bool {
	return p.Selected.Connection != nil && !p.isEnabledOn(p.Selected.Connection)
}

// EnableOnSelected enables the client's extensions on the selected connection,
// since a command for any mailbox may have implied CONDSTORE.
func (p *Pool) EnableOnSelected() error {
	if !p.SelectedLacksExtensions() {
		return nil
	}
	if err := p.RequireDrained(); err != nil {
		return err
	}
	return p.enableOn(p.Selected.Connection)
}
