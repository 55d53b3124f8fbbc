package mailstore

import (
	"fmt"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// Mount shows the subtree of the server's name text at a name of the cluster.
func (s *Account) Mount(at namespace.Name, text string) error {
	stored, err := s.View.ParseTree(text)
	if err != nil {
		return fmt.Errorf("the mount %q on %s: %w", text, s.Name, err)
	}
	s.Mounts[at] = stored
	return nil
}

// Stored returns what a mailbox is on this server.
func (s *Account) Stored(name namespace.Name) namespace.Name {
	for above, ok := name, true; ok; above, ok = above.Parent() {
		if there, mounted := s.Mounts[above]; mounted {
			return name.Rebase(above, there)
		}
	}
	return name
}

// Shown reverses Stored. It reports false for a mailbox that a mount covers up.
func (s *Account) Shown(stored namespace.Name) (namespace.Name, bool) {
	name, longest := stored, 0
	for at, there := range s.Mounts {
		if there.Contains(stored) && len(there.Key()) > longest {
			name, longest = stored.Rebase(there, at), len(there.Key())
		}
	}
	return name, s.Stored(name) == stored
}

// Encode returns this server's name for a mailbox, as it goes on the wire.
func (s *Account) Encode(name namespace.Name) (string, error) {
	encoded, ok := s.View.Encode(s.Stored(name))
	if !ok {
		return "", fmt.Errorf("backend %s has no name for it, as %s sees that server", s.Name, s.Login.User)
	}
	return encoded, nil
}
