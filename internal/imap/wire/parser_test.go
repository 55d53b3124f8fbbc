package wire

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
)

func TestParserReadsEachFormOfAString(t *testing.T) {
	for held, expected := range map[string]string{
		"word": "word", "a]b": "a]b", `""`: "", `"a \"b\" \\"`: `a "b" \`, "{4}\r\na\r\nb": "a\r\nb", "{0+}\r\n": "", "~{1}\r\n\x00": "\x00",
	} {
		p := NewParser([]byte(held))
		if got := p.AString(); got != expected || p.End() != nil {
			t.Errorf("%q: got %q, %v", held, got, p.Err())
		}
	}
	for _, held := range []string{"", " a", "(a)", "a*", `"a`, `"\a"`, "\"a\nb\"", "{2}\r\na", "{1}a", "{1} {1}\r\na"} {
		p := NewParser([]byte(held))
		if got := p.AString(); p.End() == nil {
			t.Errorf("%q was read as %q", held, got)
		}
	}
}

func TestAParsersFirstErrorSticks(t *testing.T) {
	p := NewParser([]byte("4294967296 word"))
	p.Number32()
	if word := p.Space().Atom(); len(word) > 0 || !errors.Is(p.End(), SyntaxError("a number is too large")) {
		t.Errorf("got %q, %v", word, p.Err())
	}
}

func TestValueSkipsAnyDepthWithoutRecursion(t *testing.T) {
	value := strings.Repeat("(", 1_000_000) + "\")\" {1}\r\n)" + strings.Repeat(")", 1_000_000)
	p := NewParser([]byte(value + " next"))
	if got := p.Value(); len(got) != len(value) || string(p.Rest()) != " next" {
		t.Errorf("read %d bytes: %v", len(got), p.Err())
	}
}

func FuzzParser(f *testing.F) {
	f.Add([]byte("a (\\Seen \\*) \"x\\\"\" {1}\r\ny NIL 1:5,7 (a (b))"), []byte{0, 1, 2, 3, 3, 4, 5, 6})
	f.Fuzz(func(t *testing.T, held, steps []byte) {
		allocationtest.Limit(t, len(held)+len(steps))
		p := NewParser(held)
		reads := []func(){
			func() { p.Tag() }, func() { p.Keyword() }, func() { p.List(func() { p.Flag() }) }, func() { p.AString() }, func() { p.NString() },
			func() { p.UIDSet() }, func() { p.Value() }, func() { p.Pattern() }, func() { p.SequenceSet() }, func() { p.List(func() { p.Value() }) },
		}
		for _, step := range steps {
			before := p.Rest()
			reads[int(step)%len(reads)]()
			if !bytes.HasSuffix(before, p.Rest()) || p.Err() == nil && len(p.Rest()) == len(before) {
				t.Fatalf("step %d went from %q to %q", step, before, p.Rest())
			}
			p.Accept(' ')
		}
	})
}

func TestStatusIsReadAndWrittenBack(t *testing.T) {
	for line, expected := range map[string]Status{
		"a OK done":                            {Kind: "OK", Text: "done"},
		"a NO [ALERT] a [b]":                   {"NO", "ALERT", "", "a [b]"},
		"* NO [REFERRAL imap://[::1]/a] there": {"NO", "REFERRAL", "imap://[::1]/a", "there"},
		"a OK [never closed":                   {Kind: "OK", Text: "[never closed"},
	} {
		if got := ParseStatus([]byte(line)); got != expected || got.Error() != line[2:] {
			t.Errorf("%q: got %#v", line, got)
		}
	}
}

func FuzzAStatusStaysOneLine(f *testing.F) {
	f.Add("a OK done", "ALERT", "", "text {5}")
	f.Add("a no [x y]", "X\r\n", "\x00", "")
	f.Fuzz(func(t *testing.T, line, code, args, text string) {
		allocationtest.Limit(t, len(line)+len(code)+len(args)+len(text))
		written := Status{"NO", code, args, text}.Append(nil)
		if literal, _ := TrailingLiteral(written); literal.Present() || bytes.ContainsAny(written, "\r\n\x00") {
			t.Errorf("wrote %q", written)
		}
		if status := ParseStatus([]byte(line)); IsPlainOK([]byte(line)) && !strings.HasSuffix(line, " "+status.Error()) {
			t.Errorf("%q is not plain: it is written %q", line, status.Error())
		}
	})
}

func TestUIDSetHoldsTheLargestUID(t *testing.T) {
	p := NewParser([]byte("4294967295:4294967294,1,2,9"))
	set := p.UIDSet()
	var batches []string
	for batch := range set.Batches(3) {
		batches = append(batches, batch.String())
	}
	if set.Len() != 5 || set.Sorted().String() != "1:2,9,4294967294:4294967295" || !slices.Equal(batches, []string{"4294967294:4294967295,1", "2,9"}) {
		t.Errorf("got %v, sorted %v, in batches %q", set, set.Sorted(), batches)
	}
}

func FuzzUIDSet(f *testing.F) {
	f.Add("1:3,7,4,2")
	f.Add("4294967295,0,1")
	f.Fuzz(func(t *testing.T, text string) {
		allocationtest.Limit(t, len(text))
		p := NewParser([]byte(text))
		set := p.UIDSet()
		if p.End() != nil || set.Len() > 10_000 {
			return
		}
		uids := slices.Collect(set.All())
		again := NewParser([]byte(set.String()))
		if len(uids) != set.Len() || !slices.Equal(slices.Collect(again.UIDSet().All()), uids) {
			t.Errorf("%q was written %q", text, set)
		}
		slices.Sort(uids)
		if !slices.Equal(slices.Collect(set.Sorted().All()), slices.Compact(uids)) {
			t.Errorf("%q was sorted as %q", text, set.Sorted())
		}
	})
}
