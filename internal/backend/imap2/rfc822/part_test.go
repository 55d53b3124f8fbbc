package rfc822

import (
	"errors"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

var nested = strings.ReplaceAll(`Content-Type: multipart/mixed; boundary="outer"

preamble
--outer

plain
--outer
Content-Type: message/rfc822

From: Bob <bob@example.org>
Subject: attached
Content-Type: multipart/alternative; boundary=outer-in

--outer-in
Content-Type: text/html; charset=utf-8

<p>
--outer-in--
--outer--
epilogue
`, "\n", "\r\n")

func TestPartsAreNumberedAsInIMAP4(t *testing.T) {
	root, err := Scan(strings.NewReader(nested))
	if err != nil {
		t.Fatal(err)
	}
	for expected, numbers := range map[string][]int{"plain": {1}, "<p>": {2, 1}} {
		if p := root.Find(numbers); p == nil || nested[p.Body:p.End] != expected {
			t.Errorf("part %v is %+v, expected %q", numbers, p, expected)
		}
	}
	for _, numbers := range [][]int{{3}, {1, 1}, {2, 2}} {
		if p := root.Find(numbers); p != nil {
			t.Errorf("part %v is %+v, expected none", numbers, p)
		}
	}
}

func TestHeadersBeyondTheLimitAreRefused(t *testing.T) {
	if _, err := Scan(strings.NewReader(strings.Repeat("A: b\r\n", MaxHeaders/6+1))); !errors.Is(err, ErrHeadersTooLong) {
		t.Errorf("got %v", err)
	}
}

func FuzzParts(f *testing.F) {
	f.Add(nested)
	f.Add(strings.Repeat("Content-Type: message/rfc822\n\n", 2*MaxDepth))
	f.Add("Content-Type: multipart/mixed; boundary=x\n--x\n\n--x\n--x--")
	f.Fuzz(func(t *testing.T, message string) {
		allocationtest.Limit(t, len(message))
		root, err := Scan(strings.NewReader(message))
		if err != nil {
			t.Skip(err)
		}
		if root.End != int64(len(message)) {
			t.Fatalf("the message ends at %d of %d", root.End, len(message))
		}
		for parts := []*Part{root}; len(parts) > 0; {
			p := parts[0]
			if parts = append(parts[1:], p.children...); p.Message != nil {
				parts = append(parts, p.Message)
			}
			if p.Body > p.End || p.End > root.End || message[p.start:p.Body] != string(p.Header) {
				t.Fatalf("a part lies at %d, %d, %d", p.start, p.Body, p.End)
			}
		}
		p := wire.NewParser(root.AppendStructure(nil, true))
		if p.Value(); p.End() != nil {
			t.Fatalf("%s: %v", root.AppendStructure(nil, true), p.End())
		}
	})
}
