package rig

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

// NewSingleBackendCluster is a cluster of one backend.
func NewSingleBackendCluster(server *lab.Server) lab.Cluster {
	return lab.Cluster{Backends: map[string]string{"mail1": server.Entry()}, Routes: map[string]string{"default": "mail1"}}
}

// OneDovecot returns a cluster section that has everyone on a shared Dovecot.
func OneDovecot(t *testing.T) string {
	t.Helper()
	return NewSingleBackendCluster(lab.Shared(t, lab.Dovecot1)).YAML()
}
