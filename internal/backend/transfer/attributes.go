package transfer

import (
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// hasOrdinaryDate reports whether m.Date is one that every known product stores unchanged.
func (m Message) hasOrdinaryDate() bool {
	date, err := time.Parse(dateTime, m.Date)
	return err == nil && date.Unix() > 0 && date.Before(time.Now())
}

// findMissingFlags returns the flags of m that copied lacks. Another client may have added more to it.
func (m Message) findMissingFlags(copied Message) []string {
	return slices.DeleteFunc(slices.Clone(m.Flags), func(flag string) bool {
		return slices.ContainsFunc(copied.Flags, func(other string) bool { return strings.EqualFold(flag, other) })
	})
}

// isPreservedIn reports whether copied has the flags of m, and its date in any time zone.
func (m Message) isPreservedIn(copied Message) bool {
	date, err := time.Parse(dateTime, m.Date)
	copiedDate, copiedErr := time.Parse(dateTime, copied.Date)
	return (m.Date == copied.Date || err == nil && copiedErr == nil && date.Equal(copiedDate)) && len(m.findMissingFlags(copied)) == 0
}

// compareAttributes returns those of batch whose copies have another date, or lack a flag.
// It first stores the missing flags, which another session may have set on the original since it was copied.
func (v *verifier) compareAttributes(batch wire.UIDSet) (altered wire.UIDSet, err error) {
	originals, err := v.source.Describe(batch)
	if err != nil {
		return nil, err
	}
	if !v.isPaired {
		return v.matchUnpairedAttributes(batch, originals), nil
	}
	pairs := v.copied.only(batch)
	copyOf := pairs.CopyOf()
	copies, err := v.destination.Describe(pairs.Copies.Sorted())
	if err != nil {
		return nil, err
	}
	repairs := Flags{}
	for uid, original := range originals {
		if copied, exists := copies[copyOf[uid]]; exists && len(original.findMissingFlags(copied)) > 0 {
			repairs[copied.UID] = strings.Join(slices.Concat(copied.Flags, original.findMissingFlags(copied)), " ")
		}
	}
	if len(repairs) > 0 {
		if err = v.selectForWriting(); err == nil {
			_, err = StoreFlags(v.destination.Conn, repairs) // A refusal shows in the comparison.
		}
		if err == nil {
			copies, err = v.destination.Describe(pairs.Copies.Sorted())
		}
	}
	for uid := range batch.All() {
		if original, exists := originals[uid]; exists && !original.isPreservedIn(copies[copyOf[uid]]) {
			altered.Add(uid)
		}
	}
	return altered, err
}

// matchUnpairedAttributes assigns each original a candidate that has its attributes, and returns those that get none.
func (v *verifier) matchUnpairedAttributes(batch wire.UIDSet, originals map[uint32]Message) (altered wire.UIDSet) {
	for uid := range batch.All() {
		original, exists := originals[uid]
		best := -1 // The one with the fewest flags leaves the most for later originals.
		for i, candidate := range v.candidates {
			if (best < 0 || len(candidate.Flags) < len(v.candidates[best].Flags)) && original.isPreservedIn(candidate) {
				if best = i; len(candidate.Flags) == len(original.Flags) {
					break
				}
			}
		}
		if best >= 0 {
			v.candidates[best] = v.candidates[0]
			v.candidates = v.candidates[1:]
		} else if exists {
			altered.Add(uid)
		}
	}
	return altered
}
