package sieve

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

type client struct {
	*lab.Client
	t *testing.T
}

func dial(t *testing.T, address string) (c client, capabilities string) {
	t.Helper()
	c = client{lab.Dial(t, address), t}
	return c, rig.ReadSieveResponse(c.Client)
}

func login(t *testing.T, address, user string) client {
	t.Helper()
	c, _ := dial(t, address)
	rig.LogInToSieve(c.Client, user)
	return c
}

func (c client) expect(command, want string) {
	c.t.Helper()
	c.Send(command + "\r\n")
	if got := rig.ReadSieveResponse(c.Client); !lab.Match(want, got) {
		c.t.Fatalf("%s: got %q, want %q", command, got, want)
	}
}

func putScript(name, text string) string {
	return fmt.Sprintf("PUTSCRIPT %q {%d+}\r\n%s", name, len(text), text)
}

func filingInto(folder string) string {
	return "require \"fileinto\";\r\n# Grüße\r\nfileinto \"" + folder + "\";\r\n"
}

func TestScriptsAreManagedAtHome(t *testing.T) {
	rig.OnBothProducts(t, func(t *testing.T, server *lab.Server, p *lab.Proxy, user string) {
		c, capabilities := dial(t, p.AddrOf("sieve"))
		if !strings.Contains(capabilities, "fileinto") || !strings.Contains(capabilities, `"SASL" "PLAIN`) {
			t.Errorf("got %s", capabilities)
		}
		c.expect("LISTSCRIPTS", "NO ...")
		c.expect(rig.SieveLogin(user, "wrong"), "NO \"Authentication failed\"\n")
		c.expect(rig.SieveLogin(user, lab.Password), "OK...")
		script := filingInto("Work") + "/*\r\nOK\r\nLOGOUT\r\n*/\r\n"
		c.expect(putScript("main", script), "OK...")
		c.expect(putScript("broken", "this is no script"), "NO...")
		c.expect(`SETACTIVE "main"`, "OK...")
		c.expect(`GETSCRIPT "main"`, "..."+script+"...OK...")
		c.expect("UNAUTHENTICATE", "NO...")
		c.expect("CAPABILITY", `"IMPLEMENTATION" "imapproxy"...fileinto...OK...`)
		login(t, server.Sieve, user).expect("LISTSCRIPTS", "\"main\" ACTIVE\nOK...")
		c.expect("LOGOUT", "OK...")
	})
}

func TestSieveConnectUploadsAndActivates(t *testing.T) {
	rig.OnBothProducts(t, func(t *testing.T, server *lab.Server, p *lab.Proxy, user string) {
		file := lab.WriteFile(t, lab.Dir(t), "filter", filingInto("Work"))
		for _, action := range [][]string{{"--upload", "--localsieve", file}, {"--activate"}} {
			cmd := exec.Command(lab.RequireProgram(t, "sieve-connect"), append(action, "--remotesieve", "filter", "--nosrv", "--server", "127.0.0.1",
				"--port", lab.Port(p.AddrOf("sieve")), "--clearchan", "--user", user, "--authmech", "PLAIN", "--passwordfd", "0")...)
			cmd.Stdin = strings.NewReader(lab.Password + "\n")
			lab.Run(t, cmd)
		}
		login(t, server.Sieve, user).expect("LISTSCRIPTS", "\"filter\" ACTIVE\nOK...")
	})
}

func TestAScriptBeyondTheLimitEndsTheSessionUnread(t *testing.T) {
	rig.OnBothProducts(t, func(t *testing.T, _ *lab.Server, p *lab.Proxy, user string) {
		login(t, p.AddrOf("sieve"), user).expect("PUTSCRIPT \"huge\" {999999999+}\r\nLOGOUT", "BYE ...too long...")
		stranger, _ := dial(t, p.AddrOf("sieve"))
		stranger.expect("NOOP {100000+}", "BYE ...too long...")
	})
}
