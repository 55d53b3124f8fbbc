package capability

import (
	"strings"
	"testing"
)

func TestNoMechanismIsOfferedWhereNoPasswordMayCross(t *testing.T) {
	for _, mayLogIn := range []bool{false, true} {
		list := NewCache(nil).BeforeLogin(nil, !mayLogIn, mayLogIn)
		for name, expected := range map[string]bool{"STARTTLS": !mayLogIn, "LOGINDISABLED": !mayLogIn, "AUTH=PLAIN": mayLogIn, "AUTH=LOGIN": mayLogIn} {
			if list.Has(name) != expected {
				t.Errorf("mayLogIn %v: Has(%q) is %v in %q", mayLogIn, name, !expected, list)
			}
		}
	}
}

func TestOnlyAKeywordImpliesCondstore(t *testing.T) {
	for args, expected := range map[string]bool{
		"FETCH 1 (BODY modseq)": true, "FETCH 1:* FLAGS (CHANGEDSINCE 5)": true, "SELECT (CONDSTORE)": true,
		"SEARCH SUBJECT {1}\r\n\" MODSEQ 5": true, `SEARCH SUBJECT "\"" MODSEQ 5`: true, "STORE 1 (UNCHANGEDSINCE 5) +FLAGS (x)": true,
		"SORT (SUBJECT MODSEQ) UTF-8 ALL": true, "SORT RETURN (MIN) (TO) UTF-8 MODSEQ 5": true,
		"FETCH 1 FLAGS": false, `SEARCH SUBJECT "a MODSEQ b"`: false, "SEARCH SUBJECT {6}\r\nMODSEQ": false, "SEARCH KEYWORD XMODSEQ": false,
		"SEARCH TEXT [ MODSEQ 5 TEXT ]": true, "SEARCH SUBJECT condstore": false, "SEARCH (HEADER modseq modseq)": false, "SORT (DATE) UTF-8 TEXT modseq": false,
		"STORE 1 +FLAGS (unchangedsince)": false, "FETCH 1 BODY[HEADER.FIELDS (modseq)]": false,
	} {
		if command, rest, _ := strings.Cut(args, " "); ImpliesCondstore(command, []byte(rest)) != expected {
			t.Errorf("%q: want %v", args, expected)
		}
	}
}
