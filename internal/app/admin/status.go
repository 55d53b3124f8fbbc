package admin

import (
	"net/http"
	"os"
	"sync"
	"time"
	"weak"

	"github.com/imapproxy/imapproxy/routing"
)

type statusReply struct {
	Version string    `json:"version"`
	PID     int       `json:"pid"`
	Started time.Time `json:"started"`
	Time    time.Time `json:"time"`
	Ready   bool      `json:"ready"`
	Table   int       `json:"table"`
	Routes  int       `json:"routes"`
	Holds   []string  `json:"holds"`

	Host         string `json:"host"`
	Predecessors []int  `json:"predecessors,omitempty"`

	Sessions uint64 `json:"sessions"`
	Commands uint64 `json:"commands"`
	BytesIn  uint64 `json:"bytes_in"`
	BytesOut uint64 `json:"bytes_out"`
}

func (s *server) status(*http.Request) (*statusReply, error) {
	reply := &statusReply{Version: s.Version, PID: os.Getpid(), Started: s.started.UTC(), Time: time.Now().UTC(), Holds: []string{}}
	reply.Host, _ = os.Hostname()
	if s.ListPredecessors != nil {
		reply.Predecessors = s.ListPredecessors()
	}
	if table := s.Proxy.Table(); table != nil {
		reply.Ready, reply.Table, reply.Routes = true, s.tables.number(table), table.Len()
		for _, hold := range table.Holds() {
			reply.Holds = append(reply.Holds, hold.String())
		}
	}
	return reply, s.addTraffic(reply)
}

// addTraffic reads the totals from the metrics, so that the two always agree.
func (s *server) addTraffic(reply *statusReply) error {
	families, err := s.Gatherer.Gather()
	for _, family := range families {
		for _, metric := range family.GetMetric() {
			switch family.GetName() {
			case "imapproxy_sessions":
				reply.Sessions += uint64(metric.GetGauge().GetValue())
			case "imapproxy_commands_total":
				reply.Commands += uint64(metric.GetCounter().GetValue())
			case "imapproxy_client_bytes_total":
				total := &reply.BytesOut
				if metric.GetLabel()[0].GetValue() == "in" {
					total = &reply.BytesIn
				}
				*total += uint64(metric.GetCounter().GetValue())
			}
		}
	}
	return err
}

// A tableCounter numbers the tables that it is shown, without keeping an old one in memory.
type tableCounter struct {
	mu    sync.Mutex
	last  weak.Pointer[routing.Table]
	count int
}

func (c *tableCounter) number(table *routing.Table) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.last.Value() != table {
		c.last = weak.Make(table)
		c.count++
	}
	return c.count
}
