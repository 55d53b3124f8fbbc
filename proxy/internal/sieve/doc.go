// Package sieve logs ManageSieve clients (RFC 5804) in at their home backend, and
// relays their commands. It translates the mailbox names in scripts.
//
// A command is held whole, checked and encoded anew before a backend sees it, so
// that the proxy and the backend agree on where it ends.
package sieve
