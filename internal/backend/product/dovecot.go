package product

import "strings"

type dovecot struct{}

func (dovecot) String() string           { return "Dovecot" }
func (dovecot) MasterLogin() MasterLogin { return MasterActsForUser }
func (dovecot) reason(string) Reason     { return BadCredentials }

// matches also knows Dovecot by SNIPPET=FUZZY, a draft that only it still offers.
func (dovecot) matches(greeting string, has func(string) bool) bool {
	return strings.Contains(greeting, "Dovecot") || has("SNIPPET=FUZZY")
}

func (dovecot) Setup(master, proxy string) Setup {
	return Setup{
		Master: []string{
			"in dovecot.conf (2.3), with " + master + " and its password in that file:",
			"  auth_mechanisms = plain login",
			"  passdb {",
			"    driver = passwd-file",
			"    args = /etc/dovecot/master-users",
			"    master = yes",
			"  }",
			`or, in 2.4, the same as "passdb masters", with passwd_file_path in place of args`,
		},
		Rights: []string{
			"in dovecot.conf (2.3):",
			"  plugin {",
			"    acl_user = %u",
			"  }",
			"or, in 2.4: acl_user = %{user}",
		},
		Trust: []string{
			"in dovecot.conf, with the address of every proxy:",
			"  login_trusted_networks = " + proxy,
		},
	}
}

const (
	// dovecotNonexistent is what it says of a parent that it has deleted, but goes on listing without \Noselect.
	dovecotNonexistent = "Mailbox doesn't exist"
	dovecotEntries     = "vendor/vendor.dovecot/"
)

func (dovecot) Quirks() Quirks {
	return Quirks{
		IdentityItem: "X-GUID", MasksNUL: true, HomeFiles: dovecotHomeFiles, SelectsSpecialUse: true,
		Alters: Malformed | MboxHeader, ReportsOwnAppends: true, CachesClosedMailboxes: true, ScansForEachList: true, NotifiesInUTF8: true, RealMailboxItem: "X-MAILBOX",
	}
}

func (dovecot) acl() aclDialect {
	return aclDialect{groups: []string{"$", "!$"}, words: []string{Owner, "authenticated", "anonymous"}, global: "#", rules: []combineRule{combineByPrecedence}}
}

// ListsWholeLevels reports whether a server's answer to a pattern that ends in % has every name of
// that level, and says which have children. Dovecot 2.4, which is the first with
// INPROGRESS, leaves out the names that are only parents if it has ACLs.
func ListsWholeLevels(p Product, has func(capability string) bool) bool {
	_, isDovecot := p.(dovecot)
	return has("CHILDREN") && (!isDovecot || !has("INPROGRESS") || !has("ACL"))
}

var dovecotHomeFiles = []string{"dovecot.sieve", "dovecot.svbin", "dovecot.sieve.log", "dovecot.lda-dupes"}
