package extension

import (
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/routing"
)

// A List is capabilities as the CAPABILITY response has them, separated by spaces.
type List string

// Has reports whether a capability is in the list, in any case.
func (l List) Has(capability string) bool {
	for name := range strings.SplitSeq(string(l), " ") {
		if strings.EqualFold(name, capability) {
			return true
		}
	}
	return false
}

// AfterLogin returns the list of a client that has logged in.
func AfterLogin(table *routing.Table, o Offer) List {
	settings := table.Settings()
	forced := settings.Capabilities.Enable
	if List(settings.AppearAs.Capabilities).Has("XLIST") { // It is always served.
		forced = append(slices.Clip(forced), "XLIST")
	}
	return WithoutDisabled(table, o.format(forced))
}

// WithoutDisabled returns list without what [IsDisabled] reports. table may be nil.
func WithoutDisabled(table *routing.Table, list string) List {
	if table == nil || len(table.Settings().Capabilities.Disable) == 0 && table.Settings().AppearAs.Capabilities == "" {
		return List(list)
	}
	var names []string
	for name := range strings.SplitSeq(list, " ") {
		if !IsDisabled(table, name) || name == "IMAP4rev1" || name == "LOGINDISABLED" {
			names = append(names, name)
		} else if name == "LITERAL+" && !IsDisabled(table, "LITERAL-") {
			names = append(names, "LITERAL-") // Never both (RFC 7888 section 5).
		}
	}
	return List(strings.Join(names, " "))
}

// IsDisabled reports whether the operator has withdrawn a capability, or one
// that it cannot do without. table may be nil.
func IsDisabled(table *routing.Table, name string) bool {
	if table == nil {
		return false
	}
	disabled := table.Settings().Capabilities.Disable
	name = strings.ToUpper(name)
	if isAppendLimit(name) {
		name = AppendLimit
	}
	if model := List(table.Settings().AppearAs.Capabilities); model != "" && !IsForLogin(name) && !model.HasLike(name) {
		return true
	}
	return slices.Contains(disabled, name) || name == "QRESYNC" && slices.Contains(disabled, "CONDSTORE")
}

// IsForLogin reports whether a capability, given in upper case, matters only before login.
func IsForLogin(name string) bool {
	return strings.HasPrefix(name, "AUTH=") || slices.Contains([]string{"STARTTLS", "LOGINDISABLED", "SASL-IR", "LOGIN-REFERRALS"}, name)
}

// HasLike is Has, but takes no notice of a value that each server formats in its own way.
func (l List) HasLike(capability string) bool {
	stem := func(name string) string {
		if before, _, _ := strings.Cut(strings.ToUpper(name), "="); before == AppendLimit || before == "RIGHTS" {
			return before
		}
		return name
	}
	return slices.ContainsFunc(strings.Fields(string(l)), func(name string) bool { return strings.EqualFold(stem(name), stem(capability)) })
}
