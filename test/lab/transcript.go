package lab

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// Set gives ${name} a value in this client's transcripts.
func (c *Client) Set(name, value string) { c.vars[name] = value }

// Get returns the value of ${name}.
func (c *Client) Get(name string) string { return c.vars[name] }

// Run plays a transcript, and fails the test at the first difference.
//
//	C: text   sends a line; neighbouring ones go out in one write
//	S: text   expects a response
//	U: text   likewise, but neighbouring ones may come in any order
//	S: ...    skips untagged responses that nothing expects, up to the next S line
//	| text    continues the line above after a CRLF, as in a literal
//	# text    is a comment
//
// In what is expected, "..." matches any text, and ${?name} matches a word and
// sets ${name}. A response is given to the first U line that it matches.
func (c *Client) Run(transcript string) {
	c.t.Helper()
	steps, err := parseTranscript(transcript)
	must(c.t, err)
	skipping := false
	for _, step := range steps {
		switch {
		case step.kind == "C":
			c.Send(c.expand(strings.Join(step.lines, crlf)) + crlf)
		case step.kind == "S" && step.lines[0] == "...":
			skipping = true
		default:
			c.expect(step.lines, skipping)
			skipping = skipping && step.kind == "U"
		}
	}
}

// A step is one S line, or a run of C lines or of U lines.
type step struct {
	kind  string
	lines []string
}

func parseTranscript(transcript string) ([]step, error) {
	var steps []step
	for line := range strings.SplitSeq(transcript, "\n") {
		line = strings.TrimLeft(line, " \t")
		kind, text, _ := strings.Cut(line, ":")
		text = strings.TrimPrefix(text, " ")
		last := len(steps) - 1
		switch {
		case line == "" || line[0] == '#':
		case line[0] == '|' && last >= 0:
			lines := steps[last].lines
			lines[len(lines)-1] += crlf + strings.TrimPrefix(line[1:], " ")
		case kind != "C" && kind != "S" && kind != "U":
			return nil, fmt.Errorf("transcript line %q starts with none of C: S: U: | #", line)
		case kind != "S" && last >= 0 && steps[last].kind == kind:
			steps[last].lines = append(steps[last].lines, text)
		default:
			steps = append(steps, step{kind, []string{text}})
		}
	}
	return steps, nil
}

func (c *Client) expand(text string) string {
	c.t.Helper()
	return placeholder.ReplaceAllStringFunc(text, func(match string) string {
		c.t.Helper()
		value, ok := c.vars[match[2:len(match)-1]]
		if !ok {
			c.t.Fatalf("%s has no value", match)
		}
		return value
	})
}

// expect reads until every pattern has matched a response.
func (c *Client) expect(patterns []string, skipping bool) {
	c.t.Helper()
	for i := range patterns {
		patterns[i] = c.expand(patterns[i])
	}
	for len(patterns) > 0 {
		response, err := c.read()
		if err != nil {
			c.t.Fatalf("%v\nwant %s", err, strings.Join(patterns, "\n  or "))
		}
		i := slices.IndexFunc(patterns, func(pattern string) bool { return match(pattern, response, c.vars) })
		if i >= 0 {
			patterns = slices.Delete(patterns, i, i+1)
		} else if !skipping || !strings.HasPrefix(response, "* ") {
			c.t.Fatalf("\n got %.2000s\nwant %s", response, strings.Join(patterns, "\n  or "))
		}
	}
}

// Match reports whether the whole text fits a pattern in which "..." matches anything.
func Match(pattern, text string) bool { return match(pattern, text, map[string]string{}) }

var quotedCapture = regexp.MustCompile(`\\\$\\\{\\\?(\w+)\\\}`)

func match(pattern, text string, captures map[string]string) bool {
	source := strings.ReplaceAll(regexp.QuoteMeta(strings.ToValidUTF8(pattern, "\uFFFD")), `\.\.\.`, `.*?`)
	re := regexp.MustCompile(`(?s)^` + quotedCapture.ReplaceAllString(source, `(?P<$1>[^ ()\]"]+)`) + `$`)
	found := re.FindStringSubmatch(text)
	for i := 1; i < len(found); i++ {
		captures[re.SubexpNames()[i]] = found[i]
	}
	return found != nil
}
