package keypath_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	"github.com/imapproxy/imapproxy/routing/internal/keypath"
)

var safePath = regexp.MustCompile(`^[A-Za-z0-9_=-][A-Za-z0-9_.=-]*(/[A-Za-z0-9_=-][A-Za-z0-9_.=-]*)*$`)

func FuzzPath(f *testing.F) {
	for _, seed := range []string{"default", "user/Ann@example.org/a b", "shared/=2E=2e.x/=", "user/a/=2F/=00", "domain/é.test/"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, path string) {
		allocationtest.Limit(t, len(path))
		key, err := keypath.Parse(path)
		if err != nil {
			return
		}
		written := keypath.Format(key)
		if again, err := keypath.Parse(written); again != key || !safePath.MatchString(written) || strings.Contains(written, "..") {
			t.Errorf("%q is written %q, which reads as %q (%v)", path, written, again, err)
		}
	})
}
