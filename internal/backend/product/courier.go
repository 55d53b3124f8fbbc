package product

import (
	"regexp"
	"strings"
)

type courier struct{}

func (courier) String() string           { return "Courier" }
func (courier) MasterLogin() MasterLogin { return MasterActsForItself }
func (courier) reason(string) Reason     { return BadCredentials }

func (courier) matches(greeting string, has func(string) bool) bool {
	return strings.Contains(greeting, "Courier-IMAP") || has("ACL2=UNION")
}

func (courier) Setup(string, string) Setup {
	return Setup{Master: []string{"Courier has no master login: remove master from the backend's entry"}}
}

const courierNonexistent = "Mailbox does not exist"

var courierPlaceholder = regexp.MustCompile(`\AFrom: System Administrator <root@localhost>\r\nSubject: message unavailable\r\n\r\n.*\r\n\z`)

func (courier) Quirks() Quirks {
	return Quirks{Alters: AnyMessage, Placeholder: courierPlaceholder, SubscribesParents: true, ChecksDestinationFirst: true}
}

func (courier) acl() aclDialect {
	return aclDialect{groups: []string{"group="}, words: []string{Owner, "administrators", "anonymous", "authuser"}, rules: []combineRule{combineByUnion}}
}
