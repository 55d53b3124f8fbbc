package lab

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
)

const crlf = "\r\n"

var (
	literalMarker = regexp.MustCompile(`^\{(\d+)(\+?)\}\r\n$`)
	// These end in free text, where {5} announces nothing (RFC 3501 7.1).
	textResponse = regexp.MustCompile(`^(\+|\S+ (?i:OK|NO|BAD|BYE|PREAUTH) )`)
)

// Quote encodes a string for a command: quoted if it can be, or else as a literal.
func Quote(s string) string {
	if strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' }) {
		return Literal(s)
	}
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(s) + `"`
}

// Literal encodes a string as a synchronizing literal.
func Literal(s string) string { return fmt.Sprintf("{%d}\r\n%s", len(s), s) }

// Plain returns the initial response of AUTHENTICATE PLAIN (RFC 4616).
func Plain(actAs, user, password string) string {
	return base64.StdEncoding.EncodeToString([]byte(actAs + "\x00" + user + "\x00" + password))
}

// announcedLiteral reads the {n} or {n+} at the end of a line.
func announcedLiteral(line string) (size int, plus string, ok bool) {
	match := literalMarker.FindStringSubmatch(line[max(0, strings.LastIndexByte(line, '{')):])
	if match == nil {
		return 0, "", false
	}
	size, err := strconv.Atoi(match[1])
	return size, match[2], err == nil
}

// readFrame reads a command or a response. Accept is given the frame so far and
// the "+" of a literal that it announces, and says whether to read that literal.
func readFrame(r *bufio.Reader, accept func(frame, plus string) bool) (string, error) {
	var frame strings.Builder
	for {
		line, err := r.ReadString('\n')
		frame.WriteString(line)
		if err != nil {
			return frame.String(), err
		}
		if !strings.HasSuffix(line, crlf) {
			return frame.String(), fmt.Errorf("a line ends without CR: %.200q", line)
		}
		size, plus, ok := announcedLiteral(line)
		if !ok || !accept(frame.String(), plus) {
			return strings.TrimSuffix(frame.String(), crlf), nil
		}
		if _, err := io.CopyN(&frame, r, int64(size)); err != nil {
			return frame.String(), err
		}
	}
}

// splitAtContinuations cuts a command where the client must wait for a "+".
func splitAtContinuations(command string) []string {
	var parts []string
	start := 0
	for at := 0; at < len(command); {
		line := command[at : at+strings.IndexByte(command[at:], '\n')+1]
		at += len(line)
		size, plus, ok := announcedLiteral(line)
		if ok && plus == "" && at < len(command) {
			parts, start = append(parts, command[start:at]), at
		}
		at += min(size, len(command))
	}
	return append(parts, command[start:])
}

// A token is an atom, a string or a parenthesized list.
type token struct {
	text string
	list []token
}

// tokenize reads the tokens of a well-framed response, up to an unmatched ")".
func tokenize(s string) (tokens []token, rest string) {
	for s != "" {
		var next token
		switch s[0] {
		case ' ':
			s = s[1:]
			continue
		case ')':
			return tokens, s[1:]
		case '(':
			next.list, s = tokenize(s[1:])
		case '"':
			next.text, s = unquote(s[1:])
		case '{':
			end := strings.IndexByte(s, '\n') + 1
			size, _, _ := announcedLiteral(s[:end])
			end = max(end, 1)
			next.text, s = s[end:end+size], s[end+size:]
		default:
			end := strings.IndexAny(s+" ", " )")
			next.text, s = s[:end], s[end:]
		}
		tokens = append(tokens, next)
	}
	return tokens, ""
}

func unquote(s string) (text, rest string) {
	var unquoted strings.Builder
	for i := 0; i < len(s); i++ {
		if s[i] == '"' {
			return unquoted.String(), s[i+1:]
		}
		if s[i] == '\\' && i+1 < len(s) {
			i++
		}
		unquoted.WriteByte(s[i])
	}
	return unquoted.String(), ""
}
