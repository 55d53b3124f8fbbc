package listing

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
)

// naiveMatch is RFC 3501 6.3.8 as it reads.
func naiveMatch(pattern, name string, delimiter byte, levels int) bool {
	switch {
	case pattern == "":
		return name == ""
	case pattern[0] == '*' || pattern[0] == '%':
		return naiveMatch(pattern[1:], name, delimiter, levels) ||
			name != "" && (pattern[0] == '*' || name[0] != delimiter || levels <= 0) && naiveMatch(pattern, name[1:], delimiter, levels-1)
	}
	return name != "" && name[0] == pattern[0] && naiveMatch(pattern[1:], name[1:], delimiter, levels-1)
}

func TestMatchAgreesWithTheNaiveMatcher(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		pattern := rapid.StringOfN(rapid.RuneFrom([]rune("*%aé/")), 0, 6, -1).Draw(t, "pattern")
		for range 10 {
			name := rapid.StringOfN(rapid.RuneFrom([]rune("aé/")), 0, 6, -1).Draw(t, "name")
			levels := len(name) - rapid.IntRange(0, len(name)).Draw(t, "suffix")
			if got := Compile(pattern).Match(name, '/', levels); got != naiveMatch(pattern, name, '/', levels) {
				t.Fatalf("%q against %q: %v", pattern, name, got)
			}
		}
	})
}

// A backtracking matcher would never finish this.
func TestManyWildcards(t *testing.T) {
	t.Parallel()
	name, pattern := strings.Repeat("a", 1000), strings.Repeat("*a%a", 100)
	if !Compile(pattern).Match(name, '/', len(name)) || Compile(pattern+"b").Match(name, '/', len(name)) {
		t.Error("wrong match")
	}
}

func TestFindPercentIsOneCharacter(t *testing.T) {
	t.Parallel()
	for name, expected := range map[string]bool{"aéb": true, "a/b": true, "ab": false, "axxb": false} {
		if got := CompileFind("a%b").Match(name, 0, 0); got != expected {
			t.Errorf("a%%b against %q: %v", name, got)
		}
	}
}

func FuzzMatch(f *testing.F) {
	f.Add("a%/*b", "ax/y/b")
	f.Fuzz(func(t *testing.T, pattern, name string) {
		allocationtest.Limit(t, len(pattern)+len(name))
		got := Compile(pattern).Match(name, '/', len(name))
		if len(pattern) <= 8 && len(name) <= 16 && got != naiveMatch(pattern, name, '/', len(name)) {
			t.Fatalf("%q against %q: %v", pattern, name, got)
		}
	})
}
