package packed

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/routing"
)

// Dir is the folder of all packs, below the cluster's prefix.
const Dir = "packs/"

// Stem returns what the keys of the pack's parts start with.
func (r Ref) Stem(bucket int) string { return fmt.Sprintf("%s%s/%03d.", Dir, r.Generation, bucket) }

// PartKey returns the key of one part of the pack.
func (r Ref) PartKey(bucket, part int) string { return fmt.Sprintf("%s%03d", r.Stem(bucket), part) }

// UnfinishedKey returns the key that marks an import as unfinished. An import
// writes it before its first pack, and deletes it in the transaction that
// writes the manifest. It sorts after the packs, so it is deleted after them.
func UnfinishedKey(generation string) string { return Dir + generation + "/unfinished" }

// A Part is the key of one part of a pack.
type Part struct {
	Key        string
	Generation string
	Bucket     int
}

var partKey = regexp.MustCompile(`^` + Dir + `([^/]+)/(\d{3})\.\d{3}$`)

// Keys is the keys under [Dir], sorted.
type Keys []string

// Of returns the keys of a pack's parts.
func (k Keys) Of(stem string) []string {
	start, _ := slices.BinarySearch(k, stem)
	end := start
	for end < len(k) && strings.HasPrefix(k[end], stem) {
		end++
	}
	return k[start:end]
}

// Unused returns the keys that are no part of a pack which m names.
func (k Keys) Unused(m *Manifest) []string {
	named := map[string]bool{}
	for bucket, ref := range m.Buckets {
		named[ref.Stem(bucket)] = true
	}
	return slices.DeleteFunc(slices.Clone(k), func(key string) bool { return named[stemOf(key)] })
}

// Orphans returns the parts whose routes m may have lost. They are in buckets
// that m does not name. They are neither retired nor marked as unfinished.
func (k Keys) Orphans(m *Manifest) []Part {
	var orphans []Part
	for _, key := range k {
		match := partKey.FindStringSubmatch(key)
		if match == nil {
			continue
		}
		bucket, _ := strconv.Atoi(match[2]) // It is three digits.
		_, named := m.Buckets[bucket]
		_, unfinished := slices.BinarySearch(k, UnfinishedKey(match[1]))
		if bucket < routing.Buckets && !named && !unfinished && !slices.Contains(m.Retired, stemOf(key)) {
			orphans = append(orphans, Part{key, match[1], bucket})
		}
	}
	return orphans
}

// Retire records in m, which is about to be written, that it leaves out its
// orphans on purpose.
func (m *Manifest) Retire(stored Keys) {
	m.Retired = nil
	var stems []string
	for _, part := range stored.Orphans(m) {
		stems = append(stems, stemOf(part.Key))
	}
	m.Retired = slices.Compact(stems)
}

func stemOf(key string) string { return key[:strings.LastIndexByte(key, '.')+1] }
