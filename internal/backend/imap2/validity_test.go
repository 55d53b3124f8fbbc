package imap2

import (
	"testing"
	"time"
)

func TestUIDValidityGrowsForDecades(t *testing.T) {
	var last uint32
	for at := validityEpoch; at.Year() < 2060; at = at.Add(7 * 24 * time.Hour) {
		if validityAt(at) <= last {
			t.Fatalf("on %s it is %d, after %d", at, validityAt(at), last)
		}
		last = validityAt(at)
	}
}
