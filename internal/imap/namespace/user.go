package namespace

import (
	"cmp"
	"errors"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxUser bounds a login name, as RFC 4616 section 2 allows.
const maxUser = 255

// NormalizeUser returns the one form of a login name that routes and backends
// see: with ASCII letters in lower case, and without the default domain. Other
// letters keep their case, because Dovecot does not fold them; see [Name.Forms].
func NormalizeUser(login, defaultDomain string) (string, error) {
	local, domain := SplitUser(login)
	switch {
	case local == "" || strings.HasSuffix(login, "@"):
		return "", errors.New("the user name or its domain is empty")
	case len(login) > maxUser:
		return "", errors.New("the user name is longer than 255 bytes")
	case !utf8.ValidString(login) || strings.ContainsFunc(login, unicode.IsControl):
		return "", errors.New("the user name is not printable UTF-8")
	case strings.TrimSpace(local) != local || strings.TrimSpace(domain) != domain:
		// Some password databases trim these, and would vouch for another user.
		return "", errors.New("the user name starts or ends with a space")
	case strings.Contains(local, "@"):
		return "", errors.New("the user name has more than one @")
	}
	if domain != "" && IsSameDomain(domain, defaultDomain) {
		login = local
	}
	return lowerASCII(login), nil
}

// SplitUser parts a user name from its domain, which may be empty.
func SplitUser(user string) (local, domain string) {
	if i := strings.LastIndexByte(user, '@'); i >= 0 {
		return user[:i], user[i+1:]
	}
	return user, ""
}

func joinUser(local, domain string) string {
	if domain == "" {
		return local
	}
	return local + "@" + domain
}

// ForUser returns the viewer for the user in an IMAP URL. A login without a domain
// is in v's domain. It reports false if login is invalid.
func (v Viewer) ForUser(login string) (Viewer, bool) {
	if _, domain := SplitUser(v.User); !strings.Contains(login, "@") {
		login = joinUser(login, domain)
	}
	user, err := NormalizeUser(login, v.DefaultDomain)
	return Viewer{User: user, DefaultDomain: v.DefaultDomain}, err == nil
}

// Matches reports whether the user in an IMAP URL is v's. So is an empty one, which is what Cyrus sends.
func (v Viewer) Matches(login string) bool {
	other, ok := v.ForUser(login)
	return login == "" || ok && other.User == cmp.Or(v.User, "anonymous")
}
