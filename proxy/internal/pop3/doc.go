// Package pop3 logs POP3 clients (RFC 1939) in at their home backend, and relays
// their commands.
//
// A backend deletes messages only at QUIT, and is sent QUIT only when the client
// has sent it. However else a session ends, the proxy hangs up without a word.
// Messages stream, and are never held whole.
package pop3
