package extensions

// extensionTranscripts has a conversation for each capability that one session
// can show. It starts with ${box} selected, which holds the messages "pear",
// "apple" and "Re: pear".
var extensionTranscripts = map[string]string{
	"IMAP4rev1": `
		C: a STATUS ${box} (MESSAGES UNSEEN)
		S: * STATUS ${box} (MESSAGES 3 UNSEEN 3)
		S: a OK ...
		C: b CHECK
		S: b OK ...`,
	"ID": `
		C: a ID ("name" "a client" "os" NIL)
		S: * ID ("name" "imapproxy"...)
		S: a OK ...`,
	"NAMESPACE": `
		C: a NAMESPACE
		S: * NAMESPACE (("" "/")) (("Other Users/" "/")) (("Shared Folders/" "/"))
		S: a OK ...`,
	"ENABLE": `
		C: a ENABLE X-UNKNOWN condstore CONDSTORE NOTIFY
		S: ...
		S: * ENABLED CONDSTORE
		S: a OK ...
		C: b ENABLE
		S: b BAD ...`,
	"LITERAL+": `
		C: a APPEND {20+}
		| ${box} {12+}
		| Subject: x
		| 
		S: ...
		U: * 4 EXISTS
		S: a OK [APPENDUID ...`,
	"UNSELECT": `
		C: a STORE 1 +FLAGS (\Deleted)
		C: b UNSELECT
		C: c FETCH 1 FLAGS
		C: d STATUS ${box} (MESSAGES)
		S: * 1 FETCH (FLAGS (...\Deleted...))
		S: a OK ...
		S: b OK ...
		S: c BAD ...
		S: * STATUS ${box} (MESSAGES 3)
		S: d OK ...`,
	"CHILDREN": `
		C: a LIST "" Archive*
		U: * LIST (...\HasChildren...) "/" Archive
		U: * LIST (...\HasNoChildren...) "/" ${box}
		S: a OK ...`,
	"MAILBOX-REFERRALS": `
		C: a RLIST "" Archive/%
		S: * LIST (...) "/" ${box}
		S: a OK ...`,
	"LIST-EXTENDED": `
		C: a SUBSCRIBE ${box}
		S: a OK ...
		C: b LIST (SUBSCRIBED RECURSIVEMATCH) "" Arch%
		S: * LIST (...) "/" Archive ("CHILDINFO" ("SUBSCRIBED"))
		S: b OK ...
		C: c LIST "" (INBOX Archive/%) RETURN (SUBSCRIBED CHILDREN)
		U: * LIST (...\Subscribed...) "/" ${box}
		U: * LIST (...) "/" INBOX
		S: c OK ...
		C: d LIST (SUBSCRIBED) Archive/ *
		S: * LIST (...\Subscribed...) "/" ${box}
		S: d OK ...
		C: e LIST (X-UNKNOWN) "" *
		S: e BAD ...`,
	"LIST-STATUS": `
		C: a LIST "" (INBOX ${box}) RETURN (STATUS (MESSAGES UIDNEXT))
		S: * LIST (...) "/" INBOX
		S: * STATUS INBOX (MESSAGES 0 UIDNEXT 1)
		S: * LIST (...) "/" ${box}
		S: * STATUS ${box} (MESSAGES 3 UIDNEXT 4)
		S: a OK ...`,
	"LIST-MYRIGHTS": `
		C: a LIST "" (INBOX ${box}) RETURN (MYRIGHTS)
		S: * LIST (...) "/" INBOX
		S: * MYRIGHTS INBOX lr...
		S: * LIST (...) "/" ${box}
		S: * MYRIGHTS ${box} lr...
		S: a OK ...`,
	"LIST-METADATA": `
		C: a SETMETADATA ${box} (/private/comment "mine")
		S: a OK ...
		C: b LIST "" ${box} RETURN (METADATA (/private/comment))
		S: * LIST (...) "/" ${box}
		S: * METADATA ${box} (.../private/comment...mine...)
		S: b OK ...`,
	"CREATE-SPECIAL-USE": `
		C: x UNSELECT
		C: y DELETE ${box}
		C: z DELETE Archive
		S: x OK ...
		S: y OK ...
		S: z OK ...
		C: a CREATE Archive (USE (\Archive))
		S: a OK ...
		C: b LIST (SPECIAL-USE) "" *
		S: * LIST (...\Archive...) "/" Archive
		S: b OK ...`,
	"IDLE": `
		C: a IDLE
		S: + ...
		C: done
		S: a OK ...`,
	"UIDPLUS": `
		C: a UID COPY 2:3 Archive
		S: a OK [COPYUID ${?validity} 2:3 1:2] ...
		C: b STORE 1:2 +FLAGS.SILENT (\Deleted)
		S: ...
		S: b OK ...
		C: c UID EXPUNGE 2
		S: ...
		U: * 2 EXPUNGE
		S: c OK ...
		C: d UID SEARCH ALL
		S: * SEARCH 1 3
		S: d OK ...`,
	"MOVE": `
		C: a UID MOVE 2 Archive
		S: ...
		U: * OK [COPYUID ${?validity} 2 1]...
		U: * 2 EXPUNGE
		S: a OK ...
		C: b STATUS Archive (MESSAGES UIDVALIDITY)
		S: * STATUS Archive (MESSAGES 1 UIDVALIDITY ${validity})
		S: b OK ...`,
	"MULTIAPPEND": `
		C: a APPEND Archive (\Seen) {12}
		S: + ...
		C: Subject: x
		|  (\Flagged) " 1-Jan-2020 00:00:00 +0000" {12+}
		| Subject: y
		| 
		S: a OK [APPENDUID ${?validity} 1:2] ...`,
	"BINARY": `
		C: a FETCH 2 (BINARY.PEEK[1]<14.5>)
		S: * 2 FETCH (BINARY[1]<14> ...apple...)
		S: a OK ...
		C: b FETCH 2 BINARY.SIZE[1]
		S: * 2 FETCH (BINARY.SIZE[1] 22)
		S: b OK ...`,
	"CONDSTORE": `
		C: a STATUS INBOX (HIGHESTMODSEQ)
		S: * STATUS INBOX (HIGHESTMODSEQ ${?any})
		S: a OK ...
		# That turned it on, also where the selected mailbox is.
		C: b STORE 2 +FLAGS (\Seen)
		S: ...
		U: * 2 FETCH (...MODSEQ (${?modseq})...)
		S: b OK ...
		C: c STORE 2 (UNCHANGEDSINCE 1) +FLAGS (\Flagged)
		S: ...
		S: c OK [MODIFIED 2] ...
		C: d SEARCH MODSEQ ${modseq}
		S: * SEARCH 2 (MODSEQ ${modseq})
		S: d OK ...`,
	"QRESYNC": `
		C: a UNSELECT
		C: b ENABLE QRESYNC
		C: c SELECT ${box}
		S: a OK ...
		S: * ENABLED QRESYNC
		S: b OK ...
		S: ...
		U: * OK [UIDVALIDITY ${?validity}] ...
		U: * OK [HIGHESTMODSEQ ${?modseq}] ...
		S: c OK ...
		C: d UID MOVE 2 INBOX
		S: ...
		U: * VANISHED 2
		S: d OK ...
		C: e SELECT INBOX
		S: * OK [CLOSED] ...
		S: ...
		S: e OK ...
		C: f SELECT ${box} (QRESYNC (${validity} ${modseq} 1:3))
		S: * OK [CLOSED] ...
		S: ...
		U: * VANISHED (EARLIER) 2
		S: f OK ...`,
	"STATUS=SIZE": `
		C: a STATUS ${box} (SIZE)
		S: * STATUS ${box} (SIZE ${size})
		S: a OK ...`,
	"OBJECTID": `
		C: a CREATE Archive/New
		S: a OK [MAILBOXID (${?id})] ...
		C: b STATUS Archive/New (MAILBOXID)
		S: * STATUS Archive/New (MAILBOXID (${id}))
		S: b OK ...
		C: c FETCH 2 EMAILID
		S: * 2 FETCH (EMAILID (${?email}))
		S: c OK ...`,
	"APPENDLIMIT": `
		C: a STATUS ${box} (MESSAGES APPENDLIMIT)
		S: * STATUS ${box} (MESSAGES 3 APPENDLIMIT ` + cyrusAppendLimit() + `)
		S: a OK ...`,
	"ESEARCH": `
		C: a UID SEARCH RETURN (MIN COUNT) SUBJECT pear
		S: * ESEARCH (TAG "a") UID ...COUNT 2...
		S: a OK ...`,
	"SEARCHRES": `
		C: a SEARCH RETURN (SAVE) SUBJECT apple
		# Cyrus 3.10 sends an empty ESEARCH.
		S: ...
		S: a OK ...
		C: b STATUS INBOX (MESSAGES)
		C: c FETCH $ UID
		S: * STATUS INBOX (MESSAGES 0)
		S: b OK ...
		S: * 2 FETCH (UID 2)
		S: c OK ...`,
	"WITHIN":       searchTranscript("SEARCH OLDER 86400 NOT YOUNGER 86400", "SEARCH 1 2 3"),
	"SEARCH=FUZZY": searchTranscript("SEARCH FUZZY UID 2", "SEARCH 2"), // For text, Cyrus needs a search engine.
	"I18NLEVEL=1":  searchTranscript("SEARCH CHARSET UTF-8 SUBJECT \"ＡＰＰＬＥ\"", "SEARCH 2"),
	"CONTEXT=SEARCH": `
		C: a SEARCH RETURN (UPDATE COUNT) FLAGGED
		S: * ESEARCH (TAG "a") COUNT 0
		S: a OK ...
		C: b STORE 2 +FLAGS.SILENT (\Flagged)
		S: * ESEARCH (TAG "a") ADDTO (0 2)
		S: b OK ...
		C: c CANCELUPDATE "a"
		S: c OK ...`,
	"SORT":                  searchTranscript("UID SORT (SUBJECT) UTF-8 ALL", "SORT 2 1 3"),
	"SORT=DISPLAY":          searchTranscript("SORT (DISPLAYFROM REVERSE SIZE) UTF-8 ALL", "SORT 3 2 1"),
	"ESORT":                 searchTranscript("SORT RETURN (ALL) (SUBJECT) UTF-8 ALL", `ESEARCH (TAG "a") ALL 2,1,3`),
	"THREAD=REFERENCES":     searchTranscript("THREAD REFERENCES UTF-8 ALL", "THREAD (1 3)(2)"),
	"THREAD=REFS":           searchTranscript("THREAD REFS UTF-8 SUBJECT apple", "THREAD (2)"),
	"THREAD=ORDEREDSUBJECT": searchTranscript("UID THREAD ORDEREDSUBJECT UTF-8 ALL", "THREAD (1 3)(2)"),
	"PREVIEW":               searchTranscript("FETCH 2 (PREVIEW)", "2 FETCH (PREVIEW ...)"), // Cyrus has NIL.
	"SAVEDATE":              searchTranscript("SEARCH SAVEDSINCE 1-Jan-2021 BEFORE 1-Jan-2021", "SEARCH 1 2 3"),
	"ACL": `
		C: a SETACL ${box} carol lr
		S: a OK ...
		C: b GETACL ${box}
		S: * ACL ${box} ...carol lr...
		S: b OK ...
		C: c LISTRIGHTS ${box} carol
		S: * LISTRIGHTS ${box} carol ...
		S: c OK ...
		C: d DELETEACL ${box} carol
		S: d OK ...
		C: e MYRIGHTS ${box}
		S: * MYRIGHTS ${box} lr...
		S: e OK ...
		C: f GETACL Archive/missing
		S: f NO ...`,
	"RIGHTS=texk": `
		C: a SETACL ${box} carol lt
		S: a OK ...
		C: b GETACL ${box}
		S: * ACL ${box} ...carol lt...
		S: b OK ...
		C: c DELETEACL ${box} carol
		S: c OK ...`,
	"METADATA": `
		C: a SETMETADATA ${box} (/shared/comment {4+}
		| a
		| b /private/comment "mine")
		S: a OK ...
		C: b GETMETADATA (MAXSIZE 100 DEPTH 0) ${box} (/shared/comment)
		S: * METADATA ${box} (.../shared/comment... {4}
		| a
		| b)
		S: b OK ...
		C: c SETMETADATA "" (/private/comment "of the server")
		S: c OK ...
		C: d GETMETADATA "" /private/comment
		S: * METADATA "" (.../private/comment...of the server...)
		S: d OK ...
		C: e GETMETADATA "*" /private/comment
		S: ...
		U: * METADATA ${box} (.../private/comment...)
		S: e OK ...`,
}

func searchTranscript(command, response string) string {
	return "C: a " + command + "\nS: * " + response + "\nS: a OK ..."
}
