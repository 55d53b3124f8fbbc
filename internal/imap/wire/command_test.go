package wire

import (
	"bytes"
	"errors"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
)

func TestCheckerFindsTheLiteralThatEndsALine(t *testing.T) {
	none := Literal{Start: -1}
	for line, expected := range map[string]Literal{
		"a NOOP":           none,
		`a X "{5}"`:        none,
		`a X "\"{5}"`:      none,
		"a X b}":           none,
		"a X {0}":          {Start: 4},
		"a X {007}":        {Size: 7, Start: 4},
		`a X "\\" {5+}`:    {Size: 5, NonSync: true, Start: 9},
		"a X (~{5}":        {Size: 5, Binary: true, Start: 5},
		"a X {4294967295}": {Size: 1<<32 - 1, Start: 4},
	} {
		if got, err := (&Checker{MaxDepth: 1}).Line([]byte(line)); got != expected || err != nil {
			t.Errorf("%q: got %+v, %v", line, got, err)
		}
	}
}

func TestCheckerRefusesALineThatServersReadDifferently(t *testing.T) {
	const skip, lost = "its literal must be skipped", "framing is lost"
	for line, expected := range map[string]string{
		"a X \x00": "", "a X \"\r\"": "", "a X\tb": "", "a X \x7f": "", `a X "open`: "", `a X "open\"`: "", `a X "{5}`: "",
		"a X {5} b": "", "a X {}": "", "a X {+}": "", "a X {-1}": "", "a X {5-}": "", "a X { 5}": "", "a X (((": "", "a X {99999999999999999999}": "",
		"a X b{5+}": skip, "a X \r {5+}": skip, "a X ((( {5+}": skip, "a X {4294967296}": skip,
		`a X "{5+}`: lost, "a X {4294967296+}": lost, "a X {99999999999999999999+}": lost,
	} {
		literal, err := (&Checker{MaxDepth: 2}).Line([]byte(line))
		if err == nil || literal.Present() != (expected == skip) || errors.Is(err, ErrFramingLost) != (expected == lost) {
			t.Errorf("%q: got %+v, %v; expected an error, and %q", line, literal, err, expected)
		}
	}
}

func TestNestingAddsUpOverTheLinesOfACommand(t *testing.T) {
	k := Checker{MaxDepth: 2}
	if _, err := k.Line([]byte("a X )))(({1}")); err != nil {
		t.Fatal(err)
	}
	if _, err := k.Line([]byte(" (")); !errors.Is(err, ErrTooDeep) {
		t.Errorf("got %v", err)
	}
}

// The two ways in which servers find a literal: by looking at the end of the
// line, as when they skip a bad command, and by reading tokens from its start.
var (
	markerAtEnd       = regexp.MustCompile(`\{(\d+)\+?\}$`)
	markerAfterTokens = regexp.MustCompile(`^(?:[^"{]|"(?:[^"\\]|\\.)*")*(?:\{(\d+)\+?\})?$`)
)

func FuzzServersAgreeWhereAVettedLineEnds(f *testing.F) {
	for _, seed := range []string{"a NOOP", `a LOGIN "x\"{1}" {5+}`, `a X "\\" (~{0}`, `a X "a\b" {1}`, `a X "{5}`, "a {1}{2}"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, line []byte) {
		allocationtest.Limit(t, len(line))
		line, _, _ = bytes.Cut(line, []byte("\n"))
		literal, err := (&Checker{MaxDepth: 10}).Line(line)
		if err != nil {
			return
		}
		if bytes.ContainsAny(line, "\r\x00") || !markerAfterTokens.Match(line) {
			t.Fatalf("%q was passed", line)
		}
		for _, reading := range []*regexp.Regexp{markerAtEnd, markerAfterTokens} {
			match := reading.FindSubmatch(line)
			if found := len(match) > 0 && match[1] != nil; found != literal.Present() {
				t.Fatalf("%q: got %+v, but %v finds %q", line, literal, reading, match)
			} else if found {
				if size, _ := strconv.ParseUint(string(match[1]), 10, 32); int64(size) != literal.Size {
					t.Fatalf("%q: got %+v", line, literal)
				}
			}
		}
	})
}

// vet checks each line of a held command, as a session does.
func vet(held []byte) error {
	for k := (Checker{MaxDepth: 100}); ; {
		line, rest, more := bytes.Cut(held, []byte("\r\n"))
		literal, err := k.Line(line)
		switch {
		case err != nil:
			return err
		case bytes.Contains(line, []byte("\n")) || more != literal.Present() || literal.Size > int64(len(rest)):
			return errors.New("it is not one whole command")
		case !more:
			return nil
		}
		held = rest[literal.Size:]
	}
}

func FuzzAnyTextStaysOneArgument(f *testing.F) {
	for _, seed := range []string{"", "word", "NIL", `a"b\`, "a\r\nb DELETE c", "{5}", "a}", "~", "é", "\xff\x00", "a[b]", strings.Repeat("x", 1001)} {
		f.Add(seed, "second")
	}
	f.Fuzz(func(t *testing.T, first, second string) {
		allocationtest.Limit(t, len(first)+len(second))
		utf8 := AppendText(append(AppendMailbox([]byte("X "), first, true), ' '), second, true)
		for _, held := range [][]byte{Command("X", first, second), utf8, SevenBit(utf8)} {
			p := NewParser(held)
			p.Atom()
			if a, b := p.Space().AString(), p.Space().AString(); a != first || b != second || p.End() != nil || vet(held) != nil {
				t.Fatalf("%q reads as %q and %q: %v, %v", held, a, b, p.Err(), vet(held))
			}
		}
	})
}

func FuzzSevenBitKeepsACommandWhole(f *testing.F) {
	for _, seed := range []string{`a SEARCH TO "é" CC {2}` + "\r\n\"é", `a X ("é\"" ~{1}` + "\r\n{)", `a X b"é"`, `a X ~"é"`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, held []byte) {
		allocationtest.Limit(t, len(held))
		if vet(held) != nil {
			return
		}
		// Whatever a backend is sent outside literals must be free of line ends.
		for rest := SevenBit(held); ; {
			text, literal, _, after := CutLiteral(rest)
			if marker, _ := TrailingLiteral(text); bytes.ContainsAny(text, "\r\n\x00") || !literal.Present() && (len(text) < len(rest) || marker.Present()) {
				t.Fatalf("%q became %q", held, SevenBit(held))
			}
			if rest = after; !literal.Present() {
				return
			}
		}
	})
}

func TestNormalizeSpacesChangesOnlySeparators(t *testing.T) {
	for line, expected := range map[string]string{
		`a  STATUS x ( A  B )  `: `a STATUS x (A B)`, `a X "b  \" ) "  c`: `a X "b  \" ) " c`,
		`a X  {1}`: `a X `, `a X ( {1}`: `a X (`, `  b )`: ` b)`, `a X b`: `a X b`,
		`a X (b)"""c)d"e`: `a X (b) "" "c)d" e`, `a X B[H ("c")]<0.1>`: `a X B[H ("c")]<0.1>`,
	} {
		checker := Checker{MaxDepth: 5}
		literal, err := checker.Line([]byte(line))
		text := []byte(line)
		if literal.Present() {
			text = text[:literal.Start]
		}
		had := string(text)
		if got := string(NormalizeSpaces(text, literal.Present())); err != nil || got != expected || checker.IrregularSpaces != (got != had) {
			t.Errorf("%q becomes %q (%v)", line, got, err)
		}
	}
}
