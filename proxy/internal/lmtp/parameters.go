package lmtp

import (
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/smtp"
)

func getParameterName(parameter string) string {
	name, _, _ := strings.Cut(parameter, "=")
	return strings.ToUpper(name)
}

// findParameter returns the parameter of p with a name, or "".
func findParameter(p smtp.Path, name string) string {
	if i := slices.IndexFunc(p.Parameters, func(parameter string) bool { return getParameterName(parameter) == name }); i >= 0 {
		return p.Parameters[i]
	}
	return ""
}

// splitParameters parts from p the parameters that the proxy accepts without announcing them:
// AUTH (RFC 4954 section 5) and Cyrus's IGNOREQUOTA. Each has the name of its extension.
func splitParameters(p smtp.Path) (announced smtp.Path, unannounced []string) {
	for _, parameter := range p.Parameters {
		if name := getParameterName(parameter); name == "AUTH" || name == "IGNOREQUOTA" {
			unannounced = append(unannounced, parameter)
		} else {
			announced.Parameters = append(announced.Parameters, parameter)
		}
	}
	return announced, unannounced
}

func hasKnownParameters(p smtp.Path) bool {
	announced, _ := splitParameters(p)
	return announced.HasKnownParameters()
}

// encodeParameters is [smtp.Path.EncodeParameters], with each unannounced parameter for a server that has its extension.
func encodeParameters(p smtp.Path, has func(extension string) bool) (string, bool) {
	announced, unannounced := splitParameters(p)
	encoded, ok := announced.EncodeParameters(has)
	for _, parameter := range unannounced {
		if has(getParameterName(parameter)) {
			encoded += " " + parameter
		}
	}
	return encoded, ok
}
