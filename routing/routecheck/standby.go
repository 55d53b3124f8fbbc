package routecheck

import (
	"errors"
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/routing"
)

// Standby returns why the standby that primary names could not take its place, or nil.
func Standby(table *routing.Table, primary *routing.Backend) error {
	standby := table.Backend(primary.Standby)
	switch {
	case standby == nil:
		return fmt.Errorf("there is no backend %q", primary.Standby)
	case standby.Name == primary.Name || standby.Address == primary.Address && standby.Service == primary.Service:
		return errors.New("a server cannot be its own standby")
	}
	for _, b := range []*routing.Backend{primary, standby} {
		if b.Master == "" || b.Control == nil {
			return fmt.Errorf("%s needs a master login and a control entry; see imapproxy backend set --help", b.Name)
		}
	}
	for i, pair := range [][2]*routing.Endpoint{{primary.LMTP, standby.LMTP}, {primary.POP3, standby.POP3}, {primary.Sieve, standby.Sieve}} {
		if pair[0] != nil && pair[1] == nil {
			return fmt.Errorf("%s needs an address for %s, as %s has", standby.Name, [...]string{"lmtp", "pop3", "sieve"}[i], primary.Name)
		}
	}
	for key, route := range table.All() {
		switch {
		case route.Spec.Err != nil || !slices.Contains(route.Spec.Names(), primary.Name):
		case route.Replicated:
			return fmt.Errorf("the route %s lets other backends write to the mail of %s; give it only one backend first", key, primary.Name)
		case route.Mode == routing.ModeRefer || route.LoginReferral:
			return fmt.Errorf("the route %s refers clients to %s, so their mail would be acknowledged without a second copy", key, primary.Name)
		}
	}
	return nil
}
