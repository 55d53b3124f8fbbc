package gzipdata

import (
	"slices"
	"strings"
	"testing"
)

func TestDecompressJoinsMembersUpToTheLimit(t *testing.T) {
	compressed := slices.Concat(Compress([]byte("one\n")), Compress([]byte("two\n")))
	if data, err := Decompress(compressed, 8); err != nil || string(data) != "one\ntwo\n" {
		t.Errorf("at the limit: got %q, %v", data, err)
	}
	for _, maxBytes := range []int{4, 7} {
		if data, err := Decompress(compressed, maxBytes); data != nil || err == nil || !strings.Contains(err.Error(), "larger than") {
			t.Errorf("maxBytes %d: got %q, %v", maxBytes, data, err)
		}
	}
}

func TestDecompressRejectsTruncatedInput(t *testing.T) {
	compressed := Compress([]byte("one\n"))
	for length := range compressed {
		if data, err := Decompress(compressed[:length], 4); data != nil || err == nil {
			t.Errorf("first %d bytes: got %q, %v", length, data, err)
		}
	}
}
