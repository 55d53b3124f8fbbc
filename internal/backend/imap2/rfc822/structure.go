package rfc822

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// AppendStructure appends the part's BODY, or if extended its BODYSTRUCTURE
// (RFC 3501 7.4.2).
func (p *Part) AppendStructure(dst []byte, extended bool) []byte {
	field := func(text string) { dst = nilIfEmpty(text).append(append(dst, ' '), wire.AppendString) }
	dst = append(dst, '(')
	if p.children != nil {
		for _, child := range p.children {
			dst = child.AppendStructure(dst, extended)
		}
		dst = wire.AppendString(append(dst, ' '), p.subtype)
		if !extended {
			return append(dst, ')')
		}
		dst = appendStrings(append(dst, ' '), p.parameters)
	} else {
		dst = wire.AppendString(append(wire.AppendString(dst, p.kind), ' '), p.subtype)
		parameters := p.parameters
		if p.kind == "text" && p.parameter("charset") == "" {
			parameters = append(slices.Clone(parameters), "charset", "us-ascii") // RFC 2045 5.2
		}
		dst = appendStrings(append(dst, ' '), parameters)
		field(p.Header.Get("Content-ID"))
		field(p.Header.Get("Content-Description"))
		encoding, _ := p.Header.parameterized("Content-Transfer-Encoding")
		field(cmp.Or(encoding, "7bit"))
		dst = fmt.Append(dst, " ", p.End-p.Body)
		if p.Message != nil {
			dst = envelopeOf(p.Message.Header).AppendIMAP4(append(dst, ' '))
			dst = p.Message.AppendStructure(append(dst, ' '), extended)
		}
		if p.Message != nil || p.kind == "text" {
			dst = fmt.Append(dst, " ", p.lines)
		}
		if !extended {
			return append(dst, ')')
		}
		field(p.Header.Get("Content-MD5"))
	}

	if disposition, parameters := p.Header.parameterized("Content-Disposition"); disposition == "" {
		dst = append(dst, " NIL"...)
	} else {
		dst = wire.AppendString(append(dst, " ("...), disposition)
		dst = append(appendStrings(append(dst, ' '), parameters), ')')
	}
	dst = appendStrings(append(dst, ' '), strings.Fields(strings.ReplaceAll(p.Header.Get("Content-Language"), ",", " ")))
	field(p.Header.Get("Content-Location"))
	return append(dst, ')')
}

func appendStrings(dst []byte, list []string) []byte {
	if len(list) == 0 {
		return append(dst, "NIL"...)
	}
	before := byte('(')
	for _, text := range list {
		dst, before = wire.AppendString(append(dst, before), text), ' '
	}
	return append(dst, ')')
}
