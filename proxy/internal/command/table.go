// Package command says what the proxy does with each IMAP command. [Table] lists
// them, and each has a file of its own name.
//
// A handler parses its arguments, asks the session's account where the mailbox
// is, and then forwards the command or answers it. It keeps no state. It does
// nothing that cannot be repeated before it has located its mailboxes, because
// it is run again after a wait for a move. It returns a refusal as its error,
// and the session makes the reply.
package command

import (
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

const (
	anyState         = session.AnyState
	notAuthenticated = session.NotAuthenticated
	authenticated    = session.Authenticated
	selected         = session.Selected
)

// Table returns a new dispatch table. version is told to clients that have logged in.
func Table(version string) session.Commands {
	table := map[string]*session.Spec{
		// Answered by the proxy.
		"CAPABILITY":   {States: anyState, Run: listCapabilities},
		"ID":           {States: anyState, Run: identifyAs(version), Secret: true},
		"LOGOUT":       {States: anyState, Run: logout},
		"NOOP":         {States: anyState, Run: noop},
		"STARTTLS":     {States: notAuthenticated, Run: startTLS},
		"LOGIN":        {States: notAuthenticated, Run: login, Secret: true},
		"AUTHENTICATE": {States: notAuthenticated, Run: authenticate, Secret: true},
		"COMPRESS":     {States: authenticated, Run: compress},
		"ENABLE":       {States: authenticated, Run: enable},
		"NAMESPACE":    {States: authenticated, Run: listNamespaces},

		// Routed by a mailbox's name.
		"SELECT":       {States: authenticated, Run: selectMailbox},
		"EXAMINE":      {States: authenticated, Run: selectMailbox},
		"BBOARD":       {States: authenticated, Run: bboard},
		"STATUS":       {States: authenticated, Run: mailboxStatus},
		"APPEND":       {States: authenticated, Run: appendMessages, Slow: true, Stores: true, Streams: true, Secret: true},
		"CREATE":       {States: authenticated, Run: create},
		"DELETE":       {States: authenticated, Run: deleteMailbox, Slow: true},
		"RENAME":       {States: authenticated, Run: renameMailbox, Slow: true},
		"SUBSCRIBE":    {States: authenticated, Run: routeByMailbox(access.Write)},
		"UNSUBSCRIBE":  {States: authenticated, Run: routeByMailbox(access.Write)},
		"GETACL":       {States: authenticated, Run: routeByMailbox(access.Read)},
		"LISTRIGHTS":   {States: authenticated, Run: routeByMailbox(access.Read)},
		"MYRIGHTS":     {States: authenticated, Run: routeByMailbox(access.Read)},
		"SETACL":       {States: authenticated, Run: changeACL},
		"DELETEACL":    {States: authenticated, Run: changeACL},
		"GETMETADATA":  {States: authenticated, Run: getMetadata},
		"SETMETADATA":  {States: authenticated, Run: setMetadata, Secret: true},
		"GETQUOTAROOT": {States: authenticated, Run: getQuotaRoot},
		"GETQUOTA":     {States: authenticated, Run: routeByQuotaRoot},
		"SETQUOTA":     {States: authenticated, Run: routeByQuotaRoot},
		"GENURLAUTH":   {States: authenticated, Run: genURLAuth, Secret: true},
		"URLFETCH":     {States: authenticated, Run: urlFetch, Secret: true},

		// Sent to several backends.
		"LIST":     {States: authenticated, Run: list},
		"LSUB":     {States: authenticated, Run: list},
		"RLIST":    {States: authenticated, Run: list},
		"RLSUB":    {States: authenticated, Run: list},
		"XLIST":    {States: authenticated, Run: list},
		"FIND":     {States: authenticated, Run: find},
		"NOTIFY":   {States: authenticated, Run: setNotify, UsesSelection: true},
		"ESEARCH":  {States: authenticated, Run: multiSearch, Slow: true, UsesSelection: true},
		"RESETKEY": {States: authenticated, Run: resetKey},

		// Relayed to the selected mailbox's backend.
		"IDLE":         {States: authenticated, Run: idle, UsesSelection: true},
		"CLOSE":        {States: selected, Run: closeMailbox, Slow: true, Modifies: true},
		"UNSELECT":     {States: selected, Run: unselect},
		"CHECK":        {States: selected, Run: relay},
		"CANCELUPDATE": {States: selected, Run: relay},
		"FETCH":        {States: selected, Run: relayNumbered, Numbered: true, KeepsNumbers: true},
		"STORE":        {States: selected, Run: relayNumbered, Slow: true, Modifies: true, Numbered: true, KeepsNumbers: true},
		"EXPUNGE":      {States: selected, Run: relay, Slow: true, Modifies: true},
		"SEARCH":       {States: selected, Run: search, Slow: true, KeepsNumbers: true},
		"SORT":         {States: selected, Run: sortOrThread, Slow: true, KeepsNumbers: true},
		"THREAD":       {States: selected, Run: sortOrThread, Slow: true, KeepsNumbers: true},
		"COPY":         {States: selected, Run: copyMessages, Slow: true, Stores: true, Numbered: true},
		"MOVE":         {States: selected, Run: moveMessages, Slow: true, Stores: true, Modifies: true, Numbered: true},
		"REPLACE":      {States: selected, Run: replace, Slow: true, Stores: true, Modifies: true, Numbered: true, Streams: true, Secret: true},
		"UID REPLACE":  {States: selected, Run: replace, Slow: true, Stores: true, Modifies: true, Streams: true, Secret: true},
	}
	for _, name := range []string{"FETCH", "STORE", "EXPUNGE", "SEARCH", "SORT", "THREAD", "COPY", "MOVE"} {
		table["UID "+name] = &session.Spec{States: selected, Run: table[name].Run, Slow: table[name].Slow, Stores: table[name].Stores, Modifies: table[name].Modifies}
	}
	table["UID FETCH"].Run, table["UID STORE"].Run = relay, relay
	return session.Commands{ByName: table, Other: &session.Spec{States: anyState, Run: passThrough, Slow: true, Modifies: true, Secret: true, UsesSelection: true}}
}
