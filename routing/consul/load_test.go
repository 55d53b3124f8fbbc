package consul_test

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestALoadDoesNotKeepTheLastGoodValueOfAnEarlierLoad(t *testing.T) {
	t.Parallel()
	s := newSite(t, lab.StartConsul(t, lab.ConsulOptions{}))
	for _, value := range []string{"address: 127.0.0.1:1", "address: [", "address: 127.0.0.1:2"} {
		s.put("backends/spare", value)
		for range 2 {
			table, problems, err := s.store.Load(t.Context())
			s.must(err)
			b := table.Backend("spare")
			if isBad := value == "address: ["; isBad != (len(problems) == 1) || isBad != (b == nil) || !isBad && "address: "+b.Address != value {
				t.Errorf("after %q: got %+v, with the problems %v", value, b, problems)
			}
		}
	}
}
