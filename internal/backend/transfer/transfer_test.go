package transfer

import (
	"maps"
	"slices"
	"testing"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

func TestQuirksAreFoundWhereverTheStreamIsCut(t *testing.T) {
	for message, want := range map[string]product.MessageQuirks{
		"Subject: a\r\n\r\nGrüße\r\nStatus: RO\r\n": 0,
		"Subject: Grüße\r\n\r\nbody\r\n":            product.EightBitHeader,
		"Subject: a\r\nX-UID: 7\r\n\r\nbody\r\n":    product.MboxHeader,
		"Subject: a\r\n\r\nbare\nline\r\n":          product.Malformed,
		"Subject: a\r\n\r\ntwo\r\r\n":               product.Malformed,
		"Subject: a\r\n\r\n\x00\r\n":                product.Malformed,
		"Subject: a\r\n\r\nunended":                 product.Malformed,
		"Subject: no body\r\n":                      product.Malformed,
	} {
		for size := 1; size <= len(message); size++ {
			var in inspector
			for piece := range slices.Chunk([]byte(message), size) {
				_, _ = in.Write(piece)
			}
			if got := in.quirks(); got != want|product.AnyMessage {
				t.Fatalf("%q in pieces of %d: got %b, want %b", message, size, got, want)
			}
		}
	}
}

func TestAResultKeepsItsPairsWhenItIsDivided(t *testing.T) {
	r := Result{7, wire.UIDSet{{First: 1, Last: 3}, {First: 9, Last: 9}}, wire.UIDSet{{First: 20, Last: 23}}}
	some := wire.UIDSet{{First: 2, Last: 2}, {First: 8, Last: 10}}
	if got := r.only(some).CopyOf(); !maps.Equal(got, map[uint32]uint32{2: 21, 9: 23}) {
		t.Errorf("only: %v", got)
	}
	if got := r.without(some); got.Sources.String() != "1,3" || got.Copies.String() != "20,22" || got.UIDValidity != 7 {
		t.Errorf("without: %v", got)
	}
	if r.add(wire.UIDSet{{First: 11, Last: 12}}, 7, wire.UIDSet{{First: 24, Last: 24}}); r.UIDValidity != 0 || r.Copies != nil {
		t.Errorf("UIDs that do not fit were believed: %v", r)
	}
}
