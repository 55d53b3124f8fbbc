package tree

import (
	"slices"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/shares"
)

// withoutUnshared leaves out the optional parts on backends where nothing is shared with the user.
func (l *lister) withoutUnshared(parts []part) []part {
	needed, includes := map[*routing.Backend]bool{}, map[*routing.Backend]shares.Finding{}
	for _, p := range parts {
		needed[p.candidates[0]] = needed[p.candidates[0]] || p.optional == 0
	}
	// A part with replicas is judged by one after another, until one can tell.
	open := slices.DeleteFunc(slices.Clone(parts), func(p part) bool { return needed[p.candidates[0]] })
	parts = slices.DeleteFunc(parts, func(p part) bool { return !needed[p.candidates[0]] })
	var unknown []part
	for turn := 0; len(open) > 0; turn++ {
		clear(includes)
		for _, p := range open {
			includes[p.candidates[turn]] |= p.optional
		}
		sharing := (&shareFinder{l.account.Env(), l.account.Connections}).findShares(includes)
		open = slices.DeleteFunc(open, func(p part) bool {
			switch b := p.candidates[turn]; {
			case sharing[b] == sharesSomething:
				parts = append(parts, p)
			case sharing[b] == sharesUnknown, sharing[b] == sharesPending && !p.match.Root.IsZero():
				if l.down[b] = true; turn+1 < len(p.candidates) {
					return false
				}
				unknown = append(unknown, p)
			}
			return true
		})
	}
	l.listFromCache(unknown)
	return parts
}
