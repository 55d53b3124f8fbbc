package product

import (
	"slices"
	"strings"
)

type cyrus struct{}

func (cyrus) String() string           { return "Cyrus" }
func (cyrus) MasterLogin() MasterLogin { return MasterActsForUser }

// matches also knows a Cyrus that has been told to leave its name out of the greeting.
func (cyrus) matches(greeting string, has func(string) bool) bool {
	return strings.Contains(greeting, "Cyrus IMAP") || has("RIGHTS=KXTEN") && has("MAILBOX-REFERRALS")
}

// reason goes by the words of Cyrus and of its SASL library, since they give no codes.
func (cyrus) reason(text string) Reason {
	endsIn := func(words ...string) bool {
		return slices.ContainsFunc(words, func(w string) bool { return strings.HasSuffix(text, w) })
	}
	switch {
	case strings.HasPrefix(text, "Too many open connections"):
		return Limit
	case endsIn("account disabled", "passphrase locked", "passphrase expired, has to be reset"):
		return Account
	case endsIn("generic failure", "authentication server unavailable", "transient failure (e.g., weak key)", "no memory available"):
		return Fault
	}
	return BadCredentials
}

func (cyrus) Setup(master, _ string) Setup {
	return Setup{Master: []string{
		"in imapd.conf, and with a password for " + master + " in Cyrus's user database:",
		"  proxyservers: " + master,
		"  sasl_mech_list: PLAIN LOGIN",
	}}
}

const cyrusEntries = "vendor/cmu/"

// listCyrusEntryPatterns returns patterns that match every private entry except those below cyrusEntries.
//
// Reading the server's entries cyrus-imapd/freespace/* makes an imapd process call srand(time(NULL)).
// A Cyrus built without libuuid, as Debian's is, takes mailbox ids from rand(), and since 3.6 stores
// each mailbox under its id. Two processes that were reseeded in the same second then give two users'
// new mailboxes the same directory. A pattern cannot exclude anything, so there is one for each
// character at which a name can first differ from cyrusEntries. Cyrus stores names in lower case,
// and takes | in a pattern for the alternation of a regular expression.
func listCyrusEntryPatterns() (patterns []string) {
	for i := range len(cyrusEntries) {
		prefix := "/private/" + cyrusEntries[:i]
		if !strings.HasSuffix(prefix, "/") {
			patterns = append(patterns, prefix)
		}
		for c := byte(' '); c <= '~'; c++ {
			if c != cyrusEntries[i] && !strings.ContainsRune("*%|", rune(c)) && (c < 'A' || c > 'Z') {
				patterns = append(patterns, prefix+string(c)+"*")
			}
		}
	}
	return patterns
}

// Quirks counts on munge8bit, which is on as Cyrus is installed.
func (cyrus) Quirks() Quirks {
	return Quirks{
		Alters: EightBitHeader | Malformed, MakesParents: true, SpecialUseLocks: true, ActsForAnyName: true, AnswersXLIST: true, IgnoresFinalDelimiter: true,
		ReportsOwnAppends: true, ExpandsMetadataMailboxes: true, GarblesMailboxID: true, ExistenceEntry: "/shared/vendor/cmu/cyrus-imapd/size", Posters: []string{"anyone", "anonymous"},
		ChecksDestinationFirst: true, HidesStaleSubscriptions: true, ListsRemoteMailboxes: true, ServerEntryPatterns: listCyrusEntryPatterns,
	}
}

func (cyrus) acl() aclDialect {
	return aclDialect{groups: []string{"group:"}, words: []string{"anonymous"}, rules: []combineRule{combineByUnion}}
}

// cyrusCode returns the response code for the text of one of Cyrus's refusals.
func cyrusCode(text string) string {
	switch text {
	case "Mailbox already exists":
		return "ALREADYEXISTS"
	case "Mailbox does not exist":
		return "NONEXISTENT"
	case "Permission denied":
		return "NOPERM"
	case "Over quota":
		return "OVERQUOTA"
	}
	return ""
}

// SplitsLongLines reports whether an LMTP server with these extensions reads a
// long line in pieces, and takes each for a line. Only Cyrus offers IGNOREQUOTA.
func SplitsLongLines(has func(extension string) bool) bool { return has("IGNOREQUOTA") }

// HasSharedAddresses reports whether an LMTP server with these extensions delivers +NAME to the shared mailbox NAME.
func HasSharedAddresses(has func(extension string) bool) bool { return has("IGNOREQUOTA") }

// cyrusSettings maps each mailbox entry that users or operators set, below vendor/cmu/cyrus-imapd/, to its default.
var cyrusSettings = map[string]string{
	"archive": "", "delete": "", "duplicatedeliver": "false", "expire": "", "news2mail": "", "noexpire_until": "", "pop3newuidl": "true",
	"pop3showafter": "", "search-fuzzy-always": "", "sharedseen": "false", "sieve": "", "sortorder": "", "squat": "",
}

// IsCyrusSetting reports whether a metadata entry configures a mailbox on Cyrus, with another value than the default.
func IsCyrusSetting(entry, value string) bool {
	_, name, _ := strings.Cut(strings.ToLower(entry), "/"+cyrusEntries+"cyrus-imapd/")
	defaultValue, isSetting := cyrusSettings[name]
	return isSetting && value != defaultValue
}
