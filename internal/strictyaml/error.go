package strictyaml

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v4"
)

// A positionError is an error with its line and key path in the document.
type positionError struct {
	line int
	path string
	err  error
}

func (e *positionError) Error() string {
	text := e.err.Error()
	if e.path != "" {
		text = e.path + ": " + text
	}
	if e.line > 0 {
		text = fmt.Sprintf("line %d: %s", e.line, text)
	}
	return text
}

func (e *positionError) Unwrap() error { return e.err }

// explainSyntaxError adds the line, and the likely cause, to an error from parsing text.
func explainSyntaxError(text string, err error) error {
	syntax, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		return fmt.Errorf("not valid YAML: %w", err)
	}
	line, startLine := syntax.Mark.Line, syntax.ContextMark.Line
	if syntax.Message == errTooDeep.Error() {
		return &positionError{line: line, err: errTooDeep}
	}
	if name, ok := strings.CutPrefix(syntax.Message, "unknown anchor '"); ok {
		return &positionError{line: line, err: fmt.Errorf("no anchor is named %q; quote text that starts with *", strings.TrimSuffix(name, "' referenced"))}
	}
	if syntax.Stage == yaml.ReaderStage { // It has no position.
		if offset := strings.IndexFunc(text, func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }); offset >= 0 {
			line = strings.Count(text[:offset], "\n") + 1
		}
	}
	// The parser may report an invisible character only on the next line.
	lineNumber := 0
	for content := range strings.Lines(text) {
		switch lineNumber++; {
		case lineNumber != line && lineNumber != line-1 && lineNumber != startLine:
		case lineNumber == line && strings.HasPrefix(strings.TrimLeft(content, " "), "\t"):
			return &positionError{line: lineNumber, err: errors.New("not valid YAML: indent with spaces, not tabs")}
		case strings.Contains(content, "\u00a0"):
			return &positionError{line: lineNumber, err: errors.New("not valid YAML: this line has a no-break space; type a plain one")}
		}
	}
	message := syntax.Message
	switch {
	case strings.Contains(message, "cannot start any token"), syntax.ContextMsg == "while scanning an alias":
		message = "quote text that starts with *, %, @ or `"
	case startLine > 0 && startLine != line && !strings.Contains(syntax.ContextMsg, "block"):
		// An unclosed quote or bracket is noticed only further down.
		message, line = fmt.Sprintf("%s on line %d, %s", message, line, syntax.ContextMsg), startLine
	}
	return &positionError{line: line, err: errors.New("not valid YAML: " + message)}
}

// locate follows the keys with which err's text starts ("tls: 0: cert: ...")
// down from n, as far as the document has them.
func locate(n node, path string, err error) error {
	text := err.Error()
	for {
		key, rest, _ := strings.Cut(text, ": ")
		i := slices.IndexFunc(n.children, func(child node) bool { return child.key == key })
		if index, notNumber := strconv.Atoi(key); n.kind == list && notNumber == nil && index < len(n.children) {
			i = index
		}
		if i < 0 || rest == "" {
			return &positionError{n.line, path, errors.New(text)}
		}
		n, path, text = n.children[i], n.pathTo(path, i), rest
	}
}

// pathTo returns the path of n's child, given n's own.
func (n node) pathTo(path string, child int) string {
	if n.kind == list {
		return fmt.Sprintf("%s[%d]", path, child)
	}
	key := n.children[child].key
	if quoted := strconv.Quote(key); quoted[1:len(quoted)-1] != key || key == "" {
		key = quoted
	}
	if path == "" {
		return key
	}
	return path + "." + key
}

// describe names n in an error.
func (n node) describe() string {
	switch n.kind {
	case list:
		return "a list"
	case mapping:
		return "keys and values"
	default:
		return fmt.Sprintf("%.80q", n.text)
	}
}
