package manage

import (
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/routing"
)

// findHomes returns the backends that some route gives a whole user.
func findHomes(table *routing.Table) map[*routing.Backend]bool {
	homes := map[*routing.Backend]bool{}
	for key, route := range table.All() {
		if name := key.Name(); name.IsZero() || name.Owner() != "" && name.IsRoot() {
			for _, b := range route.Backends {
				homes[b] = true
			}
		}
	}
	return homes
}

// checkLayout fails for a home whose own mailbox names the default layout would
// change, until the settings choose a layout. Clients have stored those names.
func (c *backendCheck) checkLayout() []finding {
	stated := c.backend.Namespaces != nil && c.backend.Namespaces.IsComplete()
	if !c.isHome || c.settings.Namespaces.IsComplete() || c.working == nil && !stated {
		return nil
	}
	dialect, err := c.conn.Dialect(c.backend, false)
	if err != nil {
		return []finding{{err: fmt.Errorf("read its namespaces: %w", err)}}
	}
	personal := dialect.View(namespace.Viewer{User: "name"}).Spaces(namespace.Personal)
	if len(personal) == 0 || slices.ContainsFunc(personal, func(s namespace.Space) bool { return s.Prefix == "" && s.Delimiter == "/" }) {
		return nil
	}
	prefix, delimiter := personal[0].Prefix, personal[0].Delimiter
	setting := fmt.Sprintf("namespaces: {delimiter: %s}", yamlText(delimiter))
	if strings.EqualFold(prefix, "INBOX"+delimiter) {
		setting = fmt.Sprintf("namespaces: {style: classic, delimiter: %s}", yamlText(delimiter))
	}
	if c.working != nil {
		var announced routing.Settings
		_, _ = c.conn.Do([]byte("NAMESPACE"), backend.Claim{Word: "NAMESPACE", Read: func(p *wire.Parser) error { // Without a reply, setting stands.
			announced.AppearAs.Namespace = string(p.Rest())
			return nil
		}})
		if announced.AppearAs.Namespace != "" && announced.Check() == nil {
			setting = fmt.Sprintf("appear_as: {namespace: %s}", yamlText(announced.AppearAs.Namespace))
		}
	}
	return []finding{{
		err: fmt.Errorf("its mailbox %sLists%sGo would be Lists/Go through the proxy, so the names that clients have stored would stop working", prefix, delimiter),
		cure: []string{
			"to keep its names, put this under settings:", "  " + setting,
			"or, to choose the proxy's default names:", "  namespaces: {style: alternate}",
		},
	}}
}
