package frontend

import (
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
)

// firstCheckWait is how long after its start a service makes clients wait for
// the first health check, which shows what the backends offer.
const firstCheckWait = 3 * time.Second

// Offers are what each backend announces. Those that have never answered are left out.
type Offers []*backend.Capabilities

// Offers returns what the backends announce in this protocol.
func (s *Session) Offers() Offers {
	select {
	case <-s.service.checked:
	case <-time.After(firstCheckWait - time.Since(s.service.opened)):
	}
	if table := s.service.host.Cluster.Table(); table != nil {
		return s.service.endpoints.Offers(table)
	}
	return nil
}

// Have reports whether no backend is known to lack something.
func (o Offers) Have(name string) bool {
	return !slices.ContainsFunc(o, func(c *backend.Capabilities) bool { return !c.Has(name) })
}
