package wire

import "bytes"

// SearchOperands returns how many strings, numbers, dates or sets of UIDs follow
// a search key. rest is the text after the key.
func SearchOperands(key, rest []byte) int {
	is := func(names ...string) bool {
		for _, name := range names {
			if EqualFold(key, name) {
				return true
			}
		}
		return false
	}
	switch {
	case is("HEADER"):
		return 2
	case is("ANNOTATION"), is("MODSEQ") && bytes.HasPrefix(rest, []byte(` "`)): // RFC 5257 3.8, RFC 7162 3.1.5
		return 3
	case is("BCC", "BODY", "CC", "FROM", "SUBJECT", "TEXT", "TO", "KEYWORD", "UNKEYWORD", "EMAILID", "THREADID", "FILTER", "CHARSET",
		"BEFORE", "ON", "SINCE", "SENTBEFORE", "SENTON", "SENTSINCE", "SAVEDBEFORE", "SAVEDON", "SAVEDSINCE",
		"LARGER", "SMALLER", "OLDER", "YOUNGER", "MODSEQ", "UID"):
		return 1
	}
	return 0
}
