package rig

import (
	"regexp"

	"github.com/imapproxy/imapproxy/test/lab"
)

// CountLogins counts logins, and so leaves out health checks.
func CountLogins(relay *lab.Relay) int {
	return len(regexp.MustCompile(`(?m)^\S+ (LOGIN|AUTHENTICATE) `).FindAllString(relay.Traffic(lab.ToServer), -1))
}

// Disconnect ends a relay's connections, and makes it refuse new ones.
func Disconnect(relay *lab.Relay) {
	relay.Refuse(true)
	relay.CutAll()
}
