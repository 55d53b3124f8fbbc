package strictyaml

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// errUnspacedColon reports {key:value}, which standard YAML reads as one key without a value.
var errUnspacedColon = errors.New("not valid YAML: put a space after the colon")

// tokenPattern matches a quoted string, a comment, the version directive, a word or an indicator.
var tokenPattern = regexp.MustCompile(`"(?:[^"\\]|\\.|\\\n)*"|'[^']*'|#.*|%YAML 1\.2|[^\s\[\]{},:]+|\S`)

// standardize rewrites the forms that stored values and configuration files may
// have, and that the parser rejects. It keeps every line number.
//
//	{key:value}       no space after the colon
//	{key: -}          a bare dash in a flow collection
//	"\ud83d\ude00"    JSON's surrogate pairs, and raw U+FFFE and U+FFFF
//	"text"#comment    no space before a comment, or control characters in it
//	&büro             an anchor that is not ASCII
//	%YAML 1.2         the version directive
func standardize(text string) string {
	var brackets []string // the open flow collections
	previous := ":"
	inKey := false
	return tokenPattern.ReplaceAllStringFunc(strings.TrimLeft(text, "\t"), func(token string) string {
		if token[0] == '#' {
			comment := strings.Join(strings.FieldsFunc(token, unicode.IsControl), " ")
			if strings.ContainsAny(previous[len(previous)-1:], `"']}`) {
				return " " + comment
			}
			return comment
		}
		startsValue := slices.Contains([]string{":", "-", ",", "[", "---"}, previous) || previous[0] == '&'
		inFlow := len(brackets) > 0
		previous = token
		var unquoted string
		switch {
		case (token == "{" || token == "[") && (startsValue || inFlow):
			brackets, inKey = append(brackets, token), token == "{"
		case (token == "}" || token == "]") && inFlow:
			brackets, inKey = brackets[:len(brackets)-1], false
		case token == "," && inFlow:
			inKey = brackets[len(brackets)-1] == "{"
		case token == ":" && inKey:
			inKey = false
			return ": "
		case token == "-" && inFlow && startsValue:
			return `"-"`
		case token[0] == '"' && (strings.Contains(strings.ToLower(token), `\ud`) || strings.ContainsAny(token, "\ufffe\uffff")) && json.Unmarshal([]byte(token), &unquoted) == nil:
			return strconv.Quote(unquoted) // Go's escapes are a subset of YAML's.
		case (token[0] == '&' || token[0] == '*') && startsValue && utf8.RuneCountInString(token) < len(token):
			return fmt.Sprintf("%c%x", token[0], token[1:])
		case token == "%YAML 1.2":
			return "%YAML 1.1"
		}
		return token
	})
}
