// Package intent records messages before they are appended, since a crash may lose their UIDs.
package intent

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
)

// An Intent identifies messages that a mailbox may have received.
type Intent struct {
	// From is the lowest UID that one of them can have.
	From uint32 `json:"from"`
	// Fingerprints has the first fingerprintBytes of each digest, in hexadecimal.
	Fingerprints []string `json:"fingerprints"`
}

const (
	fingerprintBytes = 6
	// maxFingerprints keeps a checkpoint within one Consul transaction. It is three times the largest batch.
	maxFingerprints = 15_000
)

func formatFingerprint(digest [sha256.Size]byte) string {
	return hex.EncodeToString(digest[:fingerprintBytes])
}

// Extend returns the intent with more messages, whose UIDs will be at least from.
func (i Intent) Extend(from uint32, digests [][sha256.Size]byte) Intent {
	if len(i.Fingerprints) > 0 {
		from = min(from, i.From)
	}
	all := slices.Clone(i.Fingerprints)
	for _, digest := range digests {
		all = append(all, formatFingerprint(digest))
	}
	return Intent{from, all[max(0, len(all)-maxFingerprints):]}
}

// NewMatcher returns a function that reports whether a digest is one of the intent's, or is extra.
func (i Intent) NewMatcher(extra [sha256.Size]byte) func([sha256.Size]byte) bool {
	set := map[string]bool{formatFingerprint(extra): true}
	for _, fingerprint := range i.Fingerprints {
		set[fingerprint] = true
	}
	return func(digest [sha256.Size]byte) bool { return set[formatFingerprint(digest)] }
}
