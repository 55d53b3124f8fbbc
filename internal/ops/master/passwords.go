package master

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/textfile"
)

// Passwords has users' own passwords, by normalised name.
type Passwords map[string]string

// Users returns the names, in order.
func (p Passwords) Users() []string { return slices.Sorted(maps.Keys(p)) }

// ReadPasswords reads a file whose lines have a login name, a colon or a tab, and
// the password. No error quotes the file.
func ReadPasswords(path, defaultDomain string) (Passwords, error) {
	data, err := os.ReadFile(path) //nolint:gosec // The operator has named it.
	var passwords Passwords
	if err == nil {
		passwords, err = parsePasswords(data, defaultDomain)
	}
	if err != nil {
		return nil, fmt.Errorf("--passwords %s: %w", path, err)
	}
	return passwords, nil
}

func parsePasswords(data []byte, defaultDomain string) (Passwords, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	passwords := Passwords{}
	for i, line := range strings.Split(text, "\n") {
		if trimmed := strings.TrimSpace(line); trimmed == "" || trimmed[0] == '#' {
			continue
		}
		line = strings.TrimLeft(line, " \t")
		at := strings.IndexAny(line, ":\t")
		if at < 0 || at == len(line)-1 {
			return nil, fmt.Errorf("line %d: write a login name, a colon and the password", i+1)
		}
		user, err := namespace.NormalizeUser(strings.TrimSpace(line[:at]), defaultDomain)
		password := line[at+1:] // Spaces are part of it.
		switch earlier, known := passwords[user]; {
		case err != nil || strings.ContainsAny(user, `",; `): // After a space may come the start of a password.
			return nil, fmt.Errorf("line %d does not start with a login name and a colon", i+1)
		case known && earlier != password:
			return nil, fmt.Errorf("line %d: that user has another password further up", i+1)
		}
		passwords[user] = password
	}
	if len(passwords) == 0 {
		return nil, errors.New("it names no user")
	}
	return passwords, nil
}
