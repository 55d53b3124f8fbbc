package lmtp

import (
	"slices"
	"strings"
	"testing"
)

func TestOnlyADotThatEndsALongLineGetsASpace(t *testing.T) {
	long := strings.Repeat("x", longLine)
	text, expected := "a.\r\n"+long+"..\r\nb.\r\n"+long+".x\r\n"+long+".\n", "a.\r\n"+long+".. \r\nb.\r\n"+long+".x\r\n"+long+". \n"
	for _, size := range []int{1, 7, longLine + 6, len(text)} {
		var (
			guard lineGuard
			got   []byte
		)
		for piece := range slices.Chunk([]byte(text), size) {
			guard.pass(piece, func(p []byte) { got = append(got, p...) })
		}
		if string(got) != expected {
			t.Errorf("in pieces of %d: %q", size, strings.ReplaceAll(string(got), long, "LONG"))
		}
	}
}
