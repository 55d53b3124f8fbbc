package trace

import (
	"regexp"
	"slices"
	"strings"
)

// more stands for what is left out.
const more = " ..."

var (
	// shownCommands have arguments that are neither secrets nor message text. Of namedCommands only the name is shown.
	shownCommands = strings.Fields(`APPEND CAPABILITY CHECK CLOSE COMPRESS COPY CREATE DELETE DELETEACL ENABLE EXAMINE EXPUNGE FETCH GETACL GETMETADATA
		GETQUOTA GETQUOTAROOT IDLE LIST LISTRIGHTS LOGOUT LSUB MOVE MYRIGHTS NAMESPACE NOOP NOTIFY RENAME REPLACE RESETKEY RLIST RLSUB SELECT SETACL SETQUOTA STATUS STORE
		SUBSCRIBE UNSELECT UNSUBSCRIBE`)
	namedCommands  = strings.Fields("AUTHENTICATE ESEARCH GENURLAUTH ID LOGIN SEARCH SETMETADATA SORT THREAD URLFETCH")
	shownResponses = strings.Fields(`ACL BAD BYE CAPABILITY ENABLED ESEARCH EXISTS EXPUNGE FETCH FLAGS LIST LISTRIGHTS LSUB MYRIGHTS NAMESPACE NO OK
		QUOTA QUOTAROOT RECENT SEARCH SORT STATUS THREAD VANISHED`)
	namedResponses = strings.Fields("GENURLAUTH ID METADATA URLFETCH")

	commandHead  = regexp.MustCompile(`(?i)^\S+ (?:UID )?([A-Z]+)\b`)
	responseHead = regexp.MustCompile(`(?i)^\S+ (?:\d+ )?([A-Z]+)\b`)
	// endsInText matches the responses that have no literals.
	endsInText = regexp.MustCompile(`(?i)^(\+|\S+ (OK|NO|BAD|BYE)\b)`)
	quoted     = regexp.MustCompile(`"(\\.?|[^"\\])*("|$)`)
	// A URL may hold a token, which comes last in it.
	token = regexp.MustCompile(`(?is)(;URLAUTH=).*`)
)

// showCommand returns what a trace may show of a command, given without its literals.
func showCommand(text string) string {
	switch head := commandHead.FindStringSubmatch(text); {
	case strings.EqualFold(text, "DONE"):
		return text
	case head != nil && slices.Contains(shownCommands, strings.ToUpper(head[1])):
		return token.ReplaceAllString(text, "$1"+more)
	case head != nil && slices.Contains(namedCommands, strings.ToUpper(head[1])):
		return head[0] + more
	}
	return "(another command)"
}

// showResponse is showCommand for a response.
func showResponse(text string, fromBackend bool) string {
	head := responseHead.FindStringSubmatch(text)
	switch {
	case strings.HasPrefix(text, "+"):
		return "+"
	case head == nil:
		return "(another response)"
	}
	switch name := strings.ToUpper(head[1]); {
	case name == "FETCH":
		return quoted.ReplaceAllString(text, `"..."`)
	// A backend's BYE may quote a command, and so may a BAD that is passed on.
	case slices.Contains(namedResponses, name) || fromBackend && name == "BYE" || name == "BAD":
		return head[0] + more
	case slices.Contains(shownResponses, name):
		return token.ReplaceAllString(text, "$1"+more)
	}
	return "(another response)"
}
