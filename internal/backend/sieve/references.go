package sieve

import (
	"regexp"
	"slices"
	"strings"
)

// variablePattern matches a variable reference (RFC 5229 section 3), or an encoded character (RFC 5228 2.4.2.4).
var variablePattern = regexp.MustCompile(`\$\{[\w.: ]+\}`)

// A reference is a string that a script uses as a mailbox name.
type reference struct {
	quotedString
	// creates is set if the call has the tag :create.
	creates bool
}

// A parsedScript is what name translation needs of a script.
type parsedScript struct {
	text string
	// references are in the order of their offsets.
	references []reference
	// expandsVariables is set if the script requires an extension that gives ${...} a meaning.
	expandsVariables bool
	// assignments has the values that set gives each variable, by its reference in lower case, such as ${name}.
	assignments map[string][]quotedString
}

func parseScript(text string) *parsedScript {
	calls, s := parseCalls(text), &parsedScript{text: text, assignments: map[string][]quotedString{}}
	required := listLastArguments(calls, "require")
	s.expandsVariables = slices.Contains(required, "variables") || slices.Contains(required, "encoded-character")
	// otherUses has the variables that are modified, or are read other than as a whole mailbox name.
	otherUses := map[string]bool{}
	for _, c := range calls {
		isMailboxName := map[int]bool{}
		for _, name := range c.findMailboxNames() {
			s.references, isMailboxName[name.start] = append(s.references, reference{name, c.hasTag(":create")}), true
		}
		if names := c.getPositional(2); c.identifier == "set" && len(names) == 1 && s.expandsVariables {
			variable := "${" + strings.ToLower(names[0].value) + "}"
			s.assignments[variable] = append(s.assignments[variable], c.getPositional(1)...)
			otherUses[variable] = otherUses[variable] || len(c.arguments) > 2
		}
		for _, a := range c.arguments {
			for _, quoted := range a.strings {
				for _, variable := range variablePattern.FindAllString(quoted.value, -1) {
					// An annotated variable is the translation of a longer name.
					if variable != quoted.value || !isMailboxName[quoted.start] || annotationPattern.MatchString(text[quoted.end:]) {
						otherUses[strings.ToLower(variable)] = true
					}
				}
			}
		}
	}
	if !slices.Contains(required, "include") { // Another script may share the variables (RFC 6609 3.4).
		s.followAssignments(otherUses)
	}
	return s
}

// followAssignments replaces each reference that is only a variable by the values assigned to it, unless it is in otherUses.
func (s *parsedScript) followAssignments(otherUses map[string]bool) {
	creates := map[string]bool{}
	s.references = slices.DeleteFunc(s.references, func(r reference) bool {
		variable := strings.ToLower(r.value)
		isAlias := len(s.assignments[variable]) > 0 && !otherUses[variable]
		if isAlias {
			creates[variable] = creates[variable] || r.creates
		}
		return isAlias
	})
	for variable := range creates {
		for _, value := range s.assignments[variable] {
			s.references = append(s.references, reference{value, creates[variable]})
		}
	}
	slices.SortFunc(s.references, func(a, b reference) int { return a.start - b.start })
	s.references = slices.CompactFunc(s.references, func(a, b reference) bool { return a.start == b.start })
}

// NamesMailbox reports whether script has a mailbox name, so that translating it needs the backend's layout.
func NamesMailbox(script string) bool { return len(parseScript(script).references) > 0 }
