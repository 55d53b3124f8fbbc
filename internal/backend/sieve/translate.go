package sieve

import (
	"encoding/base64"
	"fmt"
	"hash/crc32"
	"regexp"
	"strings"
)

// A Translator rewrites the mailbox names in one user's scripts.
//
// A rewritten name is directly followed by an annotation: a comment with a checksum of
// that name, and the client's own string in base64. Line numbers do not change.
type Translator struct{ Client, Backend Naming }

// A ComputedNameError reports a mailbox name whose variables would select other mailboxes after translation.
type ComputedNameError struct{ Name string }

func (e *ComputedNameError) Error() string {
	return fmt.Sprintf("the computed mailbox name %q would select other mailboxes in that server's layout or encoding; write out each name in full", e.Name)
}

var annotationPattern = regexp.MustCompile(`\A/\*imapproxy:[0-9a-f]{8}:([\w-]+)\*/`)

func formatAnnotation(stored, original string) string {
	return fmt.Sprintf("/*imapproxy:%08x:%s*/", crc32.ChecksumIEEE([]byte(stored)), base64.RawURLEncoding.EncodeToString([]byte(original)))
}

// readAnnotation returns the client's string for r, and the offset at which the annotation ends.
// It returns "" and r.end if there is none, or if the name has been edited on the backend since.
func (s *parsedScript) readAnnotation(r reference) (original string, end int) {
	match := annotationPattern.FindStringSubmatch(s.text[r.end:])
	if match == nil {
		return "", r.end
	}
	decoded, err := base64.RawURLEncoding.DecodeString(match[1])
	if err != nil || !quotedPattern.Match(decoded) || formatAnnotation(s.text[r.start:r.end], string(decoded)) != match[0] {
		return "", r.end
	}
	return string(decoded), r.end + len(match[0])
}

// rewrite returns the script with the bytes from each reference's start up to end replaced.
func (s *parsedScript) rewrite(replace func(reference) (replacement string, end int)) string {
	var result strings.Builder
	copied := 0
	for _, r := range s.references {
		replacement, end := replace(r)
		result.WriteString(s.text[copied:r.start] + replacement)
		copied = end
	}
	return result.String() + s.text[copied:]
}

// convertString returns r as a quoted string in the naming to. It keeps the bytes of a name that needs no change.
func (s *parsedScript) convertString(r reference, from, to Naming) string {
	t := s.newTemplate(r.value)
	converted := from.convert(t, to)
	if converted.text == t.text {
		return s.text[r.start:r.end]
	}
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(converted.expand()) + `"`
}

// maxValueChecks limits the pairs of a variable and a value that are checked for one script.
const maxValueChecks = 10_000

// checkComputedNames returns a *ComputedNameError if a value that the script assigns would select another mailbox
// after conversion. With anyValue, it also does so if a value that comes from a message could.
func (s *parsedScript) checkComputedNames(from, to Naming, anyValue bool) error {
	to.UsesOutbox = nil
	checkCount := 0
	for _, r := range s.references {
		t := s.newTemplate(r.value)
		if len(t.variables) == 0 {
			continue
		}
		converted := from.convert(t, to)
		name, _, _ := from.resolve(t)
		// A leading variable may hold a namespace prefix. A client's is taken to hold a name below the personal one.
		isValid := !strings.HasPrefix(t.text, placeholder) || converted.text == t.text || !anyValue && name.Owner() == from.view.Viewer().User
		if anyValue && from.view.Delimiter(t.text) != to.view.Delimiter(converted.text) {
			isValid = false
		}
		for _, variable := range t.variables {
			for _, value := range s.assignments[strings.ToLower(variable)] {
				if checkCount++; !isValid || checkCount > maxValueChecks {
					break
				}
				expected := from.convert(s.newTemplate(strings.ReplaceAll(r.value, variable, value.value)), to).expand()
				isValid = strings.ReplaceAll(converted.expand(), variable, value.value) == expected
			}
		}
		if !isValid {
			return &ComputedNameError{r.value}
		}
	}
	return nil
}

// ToBackend returns a client's script as the backend must store it. [Translator.ToClient] reverses that byte for byte.
func (t Translator) ToBackend(script string) (string, error) {
	s := parseScript(script)
	return s.rewrite(func(r reference) (string, int) {
		original, stored := script[r.start:r.end], s.convertString(r, t.Client, t.Backend)
		if _, end := s.readAnnotation(r); stored == original && end == r.end && s.convertString(r, t.Backend, t.Client) == original {
			return original, r.end
		}
		return stored + formatAnnotation(stored, original), r.end
	}), s.checkComputedNames(t.Client, t.Backend, false)
}

// ToClient returns a backend's script as the client has put it. A name without an annotation is translated.
func (t Translator) ToClient(script string) string {
	s := parseScript(script)
	return s.rewrite(func(r reference) (string, int) { return t.restoreString(s, r) })
}

func (t Translator) restoreString(s *parsedScript, r reference) (original string, end int) {
	if original, end = s.readAnnotation(r); original == "" {
		original = s.convertString(r, t.Backend, t.Client)
	}
	return original, end
}

// ToOtherBackend returns a backend's script for the naming destination. The client reads both as the
// same text. The result is usable even with a *ComputedNameError.
func (t Translator) ToOtherBackend(script string, destination Naming) (string, error) {
	s := parseScript(script)
	return s.rewrite(func(r reference) (string, int) {
		original, end := t.restoreString(s, r)
		stored := s.convertString(r, t.Backend, destination)
		if stored == script[r.start:r.end] && (end > r.end || s.convertString(r, destination, t.Client) == original) {
			return script[r.start:end], end
		}
		return stored + formatAnnotation(stored, original), end
	}), s.checkComputedNames(t.Backend, destination, true)
}
