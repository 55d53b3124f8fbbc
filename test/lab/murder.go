package lab

import (
	"fmt"
	"testing"
)

// StartMurder starts a Cyrus Murder of a mupdate master, one backend and one front end. Each
// server's name is its address, so the front end refers to backend.Addr. It makes no INBOX at a login.
func StartMurder(t testing.TB) (frontend, backend *Server) {
	t.Helper()
	Debian12.requireFile(t, requireCyrus(t, Debian12)+"/mupdate", "cyrus-murder")
	masterAddr := FreeAddr(t)
	member := fmt.Sprintf("mupdate_server: %s\nmupdate_authname: %s\nmupdate_password: %s\nproxy_authname: %s\nproxy_password: %[3]s\nforce_sasl_client_mech: PLAIN\n",
		masterAddr, Admin, MasterPassword, Master)
	start := func(role, mupdateAddr, extra string) *Server {
		return StartCyrus(t, CyrusOptions{MurderRole: role, MupdateAddr: mupdateAddr, Extra: extra, NoAutocreate: true, Debian: Debian12})
	}
	start("master", masterAddr, "")
	backend = start("backend", "", member)
	return start("frontend", FreeAddr(t), member), backend
}
