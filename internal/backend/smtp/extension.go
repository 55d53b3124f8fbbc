package smtp

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
)

// CommonExtensions returns the lines of the reply to EHLO or LHLO for the extensions
// that no server in offers lacks. selectSize picks the announced SIZE from the servers' limits.
func CommonExtensions(offers []*backend.Capabilities, selectSize func([]uint64) uint64) (lines []string) {
	for _, name := range []string{"8BITMIME", "SMTPUTF8", "DSN", "SIZE"} {
		if slices.ContainsFunc(offers, func(c *backend.Capabilities) bool { return !c.Has(name) }) {
			continue
		}
		if name == "SIZE" && len(offers) > 0 {
			limits := make([]uint64, len(offers))
			for i, c := range offers {
				limits[i] = GetSizeLimit(c)
			}
			if size := selectSize(limits); size != math.MaxUint64 {
				name += " " + strconv.FormatUint(size, 10)
			}
		}
		lines = append(lines, name)
	}
	return lines
}

// GetSizeLimit returns the largest message that a server announces, or math.MaxUint64
// for none. A SIZE of 0, or without a number, is no limit (RFC 1870).
func GetSizeLimit(offers *backend.Capabilities) uint64 {
	text, _ := offers.Value("SIZE")
	if size, err := strconv.ParseUint(text, 10, 64); err == nil && size > 0 {
		return size
	}
	return math.MaxUint64
}

// extensionOf returns the extension that a parameter of MAIL or RCPT belongs to,
// or "" for one that the proxy does not know. An optional parameter can be left
// out with no change of meaning.
func extensionOf(parameter string) (extension string, optional bool) {
	switch name, value, _ := strings.Cut(strings.ToUpper(parameter), "="); name {
	case "SIZE":
		return "SIZE", true
	case "BODY":
		if value == "7BIT" || value == "8BITMIME" {
			return "8BITMIME", value == "7BIT"
		}
	case "SMTPUTF8":
		return "SMTPUTF8", false
	case "RET", "ENVID", "NOTIFY", "ORCPT":
		return "DSN", name == "ORCPT"
	}
	return "", false
}

// HasKnownParameters reports whether each parameter belongs to an extension that the proxy can offer.
func (p Path) HasKnownParameters() bool {
	return !slices.ContainsFunc(p.Parameters, func(parameter string) bool {
		extension, _ := extensionOf(parameter)
		return extension == ""
	})
}

// EncodeParameters returns the parameters for a server, each after a space. It
// reports false if the server lacks one that is not optional.
func (p Path) EncodeParameters(has func(extension string) bool) (parameters string, ok bool) {
	var encoded strings.Builder
	for _, parameter := range p.Parameters {
		if extension, optional := extensionOf(parameter); extension != "" && has(extension) {
			encoded.WriteString(" " + parameter)
		} else if !optional {
			return "", false
		}
	}
	return encoded.String(), true
}
