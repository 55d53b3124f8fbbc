package bench

import (
	"fmt"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
)

// BenchmarkBackends compares a login and LIST through 20 backends with the same through 2.
// Each backend is a Dovecot of its own, and holds a user. Nothing is shared.
func BenchmarkBackends(b *testing.B) {
	const visits = 50
	user, proxies := lab.NewUser(b), map[string]string{}
	cluster := lab.Cluster{Backends: map[string]string{}, Routes: map[string]string{"user/" + user: "mail1"}}
	for i := 1; i <= 20; i++ {
		name := fmt.Sprint("mail", i)
		cluster.Backends[name] = lab.StartDovecot(b, lab.DovecotOptions{}).Entry("master: cluster")
		cluster.Routes["user/resident-"+name] = name
		if i == 2 {
			proxies["2 backends"] = lab.StartProxy(b, cluster.YAML()).Addr
		}
	}
	proxies[ours] = lab.StartProxy(b, cluster.YAML()).Addr

	times := samples{}
	for round := range 1 + 2**rounds {
		for name, address := range proxies {
			start := time.Now()
			for range visits {
				c := session(b, address, user)
				if _, lines := timed(b, c, `LIST "" *`); lines == 0 {
					b.Fatal("nothing was listed")
				}
				timed(b, c, "LOGOUT")
			}
			if round > 0 { // In the first, each proxy searches for shares.
				times.add(name, time.Since(start).Seconds()*1e3/visits)
			}
		}
	}
	compare(b, times, "2 backends")
}
