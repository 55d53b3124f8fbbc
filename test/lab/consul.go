package lab

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
)

const managementToken = "5b1f7c0e-3a52-4d19-9c47-0e6f1d2a8b34"

// ConsulOptions says how a Consul agent differs from a plain one.
type ConsulOptions struct {
	Durable bool   // keep the data on disk, through restarts; slower to start
	ACL     bool   // deny whatever a token does not allow
	CA      *CA    // serve only HTTPS, with a certificate from this authority
	Extra   string // more configuration, in HCL

	// DefaultTimings keeps the Raft timings of a production server, with which an
	// election takes 5 to 10 seconds. Without it, raft_multiplier is 1, and it takes 1 to 2.
	DefaultTimings bool

	node string // empty for a cluster of one
	wan  bool
	args string // space-separated, and replaces the flags that select the mode
}

// A Consul is a cluster of one agent.
type Consul struct {
	Addr  string // of the HTTP or HTTPS API
	Token string // the management token, with ACLs

	ca                      *CA
	node, server, serf, wan string // its name, and its addresses for other agents
	args                    []string
	log                     buffer
	process                 *Process
}

// StartConsul starts an agent, and waits until it accepts writes. [SharedConsul] is cheaper.
func StartConsul(t testing.TB, options ConsulOptions) *Consul {
	t.Helper()
	c := newConsul(t, options)
	c.Start(t)
	return c
}

// StartConsulCluster starts three servers and an agent that is their client, each with options.
func StartConsulCluster(t testing.TB, options ConsulOptions) (agent *Consul, servers []*Consul) {
	t.Helper()
	// Autopilot would remove a server that a test has killed, and give it no vote for 10 seconds
	// after its restart. If the test killed another meanwhile, no leader could ever be elected.
	options.Extra += "\nautopilot { cleanup_dead_servers = false }\n"
	var join string
	for _, node := range []string{"server1", "server2", "server3"} {
		options.node, options.args = node, "-server -bootstrap-expect=3"+join
		s := newConsul(t, options)
		s.spawn(t)
		WaitUntil(t, node, func() bool { return IsListening(s.serf) })
		servers, join = append(servers, s), join+" -retry-join="+s.serf
	}
	options.node, options.args = "client", join
	return StartConsul(t, options), servers
}

// StartConsulDatacenters starts a server in each of the datacenters "near" and "far".
func StartConsulDatacenters(t testing.TB) (near, far *Consul) {
	t.Helper()
	far = StartConsul(t, ConsulOptions{node: "far", wan: true, args: "-dev -datacenter=far"})
	near = StartConsul(t, ConsulOptions{node: "near", wan: true, args: "-dev -datacenter=near -retry-join-wan=" + far.wan})
	WaitUntil(t, "the other datacenter", func() bool {
		_, err := near.request(http.MethodGet, "/v1/status/leader?dc=far", "")
		return err == nil
	})
	return near, far
}

// IsLeader reports whether the agent is running, and is the servers' leader.
func (c *Consul) IsLeader() bool {
	leader, err := c.request(http.MethodGet, "/v1/status/leader", "")
	return err == nil && strings.Contains(leader, `"`+c.server+`"`)
}

func newConsul(t testing.TB, options ConsulOptions) *Consul {
	t.Helper()
	binary, dir := ConsulBinary(t), Dir(t)
	c := &Consul{Addr: FreeAddr(t), ca: options.CA, node: cmp.Or(options.node, "lab"), server: FreeAddr(t), serf: FreeAddr(t)}
	wanPort := "-1"
	if options.wan {
		c.wan = FreeAddr(t)
		wanPort = Port(c.wan)
	}
	config := `
		node_name = "` + c.node + `"
		bind_addr = "127.0.0.1"
		client_addr = "127.0.0.1"
		log_level = "warn"
		disable_update_check = true
		disable_coordinates = true
		connect { enabled = false }
	`
	if !options.DefaultTimings {
		config += "performance { raft_multiplier = 1 }\n"
	}
	httpPort, httpsPort := Port(c.Addr), "-1"
	if c.ca != nil {
		httpPort, httpsPort = httpsPort, httpPort
		cert := c.ca.Issue(t)
		config += fmt.Sprintf("tls { https { cert_file = %q, key_file = %q } }\n", cert.CertFile, cert.KeyFile)
	}
	config += fmt.Sprintf("ports { http = %s, https = %s, server = %s, serf_lan = %s, serf_wan = %s, dns = -1, grpc = -1",
		httpPort, httpsPort, Port(c.server), Port(c.serf), wanPort)
	if hasGRPCTLSPort(binary) {
		config += ", grpc_tls = -1" // Older versions refuse the key.
	}
	config += " }\n"
	if options.ACL {
		c.Token = managementToken
		config += fmt.Sprintf(`acl { enabled = true, default_policy = "deny", tokens { initial_management = %[1]q, agent = %[1]q } }`+"\n", c.Token)
	}
	c.args = []string{binary, "agent", "-config-file", WriteFile(t, dir, "consul.hcl", config), "-config-file", WriteFile(t, dir, "extra.hcl", options.Extra)}
	switch data := "-data-dir=" + filepath.Join(dir, "data"); {
	case options.wan:
		c.args = append(c.args, strings.Fields(options.args)...)
	case options.args != "":
		c.args = append(append(c.args, data), strings.Fields(options.args)...)
	case options.Durable:
		c.args = append(c.args, "-server", "-bootstrap", data)
	default:
		c.args = append(c.args, "-dev")
	}
	showOnFailure(t, "Consul's log", c.log.String)
	return c
}

var grpcTLSPort struct {
	once    sync.Once
	present bool
}

// hasGRPCTLSPort runs binary only once, since that costs nearly as much as starting an agent.
func hasGRPCTLSPort(binary string) bool {
	grpcTLSPort.once.Do(func() {
		help, _ := exec.Command(binary, "agent", "-help").CombinedOutput()
		grpcTLSPort.present = strings.Contains(string(help), "-grpc-tls-port")
	})
	return grpcTLSPort.present
}

// ConsulBinary returns the path of consul: from the PATH, or else as scripts/tool built it.
func ConsulBinary(t testing.TB) string {
	t.Helper()
	SkipIfShort(t)
	if path, err := exec.LookPath("consul"); err == nil {
		return path
	}
	cache := os.Getenv("XDG_CACHE_HOME")
	if cache == "" {
		cache = filepath.Join(os.Getenv("HOME"), ".cache")
	}
	built, _ := filepath.Glob(filepath.Join(cache, "imapproxy", "consul-v*", "consul"))
	if len(built) == 0 {
		SkipMissing(t, "consul is not installed")
	}
	return built[len(built)-1]
}

// Start starts the agent again, on the same address, after Stop or Kill.
func (c *Consul) Start(t testing.TB) {
	t.Helper()
	c.spawn(t)
	must(t, c.process.await(c.HasLeader))
}

// HasLeader reports whether the agent can have a write accepted now.
func (c *Consul) HasLeader() bool {
	// Only a leader that has loaded its ACLs answers a consistent read, and
	// sessions need the node to be in the catalog.
	health, err := c.request(http.MethodGet, "/v1/health/node/"+c.node+"?consistent", "")
	return err == nil && strings.Contains(health, "serfHealth")
}

// Stop asks the agent to stop, and waits for that.
func (c *Consul) Stop(t testing.TB) {
	t.Helper()
	c.process.Signal(t, syscall.SIGTERM)
	c.process.Wait(t)
	c.Kill()
}

// Kill ends the agent at once.
func (c *Consul) Kill() { c.process.Kill() }

// PID returns the agent's process id.
func (c *Consul) PID() int { return c.process.PID() }

// URL returns the API's address with its scheme.
func (c *Consul) URL() string {
	if c.ca != nil {
		return "https://" + c.Addr
	}
	return "http://" + c.Addr
}

// Env returns the CONSUL_* variables that lead a program to this agent, as its manager.
func (c *Consul) Env() []string {
	env := []string{"CONSUL_HTTP_ADDR=" + c.URL(), "CONSUL_HTTP_TOKEN=" + c.Token}
	if c.ca != nil {
		env = append(env, "CONSUL_CACERT="+c.ca.File)
	}
	return env
}

// CLI runs Consul's own command against the agent, and returns what it printed.
func (c *Consul) CLI(t testing.TB, args ...string) string {
	t.Helper()
	cmd := exec.Command(c.args[0], args...)
	cmd.Env = append(environment(), c.Env()...)
	return Run(t, cmd)
}

// API makes a request as the manager, and returns the body of a 200 reply.
func (c *Consul) API(t testing.TB, method, path, body string) string {
	t.Helper()
	reply, err := c.request(method, path, body)
	must(t, err)
	return reply
}

// Put writes a key, much faster than the CLI does.
func (c *Consul) Put(t testing.TB, key, value string) {
	t.Helper()
	c.API(t, http.MethodPut, "/v1/kv/"+key, value)
}

// NewToken returns a token with the rights of an ACL policy, given in HCL.
func (c *Consul) NewToken(t testing.TB, rules string) string {
	t.Helper()
	policy := newUniqueName("policy")
	c.API(t, http.MethodPut, "/v1/acl/policy", fmt.Sprintf(`{"Name": %q, "Rules": %q}`, policy, rules))
	reply := c.API(t, http.MethodPut, "/v1/acl/token", fmt.Sprintf(`{"Policies": [{"Name": %q}]}`, policy))
	var token struct{ SecretID string }
	must(t, json.Unmarshal([]byte(reply), &token))
	return token.SecretID
}

func (c *Consul) request(method, path, body string) (string, error) {
	request, err := http.NewRequest(method, c.URL()+path, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	request.Header.Set("X-Consul-Token", c.Token)
	status, reply, err := roundTrip(request, c.ca)
	if err == nil && status != http.StatusOK {
		err = fmt.Errorf("%s %s: %d %s", method, path, status, reply)
	}
	return reply, err
}

// roundTrip leaves no connection, and so no goroutine for a leak check to find.
func roundTrip(request *http.Request, ca *CA) (status int, body string, err error) {
	transport := &http.Transport{DisableKeepAlives: true}
	if ca != nil {
		transport.TLSClientConfig = ca.Client()
	}
	response, err := (&http.Client{Transport: transport, Timeout: Timeout}).Do(request)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	return response.StatusCode, string(content), err
}

func (c *Consul) spawn(t testing.TB) {
	t.Helper()
	cmd := exec.Command(c.args[0], c.args[1:]...)
	cmd.Env = append(environment(), "GOGC=400", "GOMAXPROCS=1") // It then collects no garbage while it starts, and no idle thread spins.
	process, err := spawn(cmd, &c.log)
	must(t, err)
	c.process = process
	t.Cleanup(process.Kill)
}
