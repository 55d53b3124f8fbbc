package connpool

import (
	"github.com/imapproxy/imapproxy/internal/netio"
)

// FollowTraces starts or stops showing the client's connection and the backends'
// to an operator who follows this user. No command may be under way.
func (p *Pool) FollowTraces(client *netio.Conn) {
	if p.env.User == nil || p.traced == p.env.Cluster.Traces().Follows(p.env.User.Name()) {
		return
	}
	if p.traced = !p.traced; p.traced {
		client.SetTap(p.env.Cluster.Traces().TapClient(p.env.User.Name(), p.env.Client.ID))
	} else {
		client.SetTap(nil)
	}
	for _, c := range p.connections {
		p.tap(c)
	}
}

func (p *Pool) tap(c *Connection) {
	if p.traced {
		c.SetTap(p.env.Cluster.Traces().TapBackend(p.env.User.Name(), p.env.Client.ID, c.Name))
	} else {
		c.SetTap(nil)
	}
}
