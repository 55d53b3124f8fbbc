// Package wire is the syntax of IMAP: tokens, quoting, literal markers, status
// responses and UID sets. It does no I/O; package netio has the connections.
//
// A held command or response is its wire form without the final CRLF, so a CRLF
// within it always follows the marker of a literal.
package wire
