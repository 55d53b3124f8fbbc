package backend

import "sync"

// A serverCache is what connections outside a registry share, for each address that they dial.
type serverCache struct {
	mu        sync.Mutex
	byAddress map[string]*serverState
}

type serverState struct {
	proof     masterProof
	tlsConfig tlsConfigCache
}

// get returns the state of the server at address. On a nil cache it returns one that is not shared.
func (c *serverCache) get(address string) *serverState {
	if c == nil {
		return new(serverState)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byAddress[address] == nil {
		c.byAddress[address] = new(serverState)
	}
	return c.byAddress[address]
}
