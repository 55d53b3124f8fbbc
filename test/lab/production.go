package lab

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"os"
	"path/filepath"
	"testing"
)

// writeProductionFiles writes the files that the templates name for [DovecotOptions.Production].
func (s *Server) writeProductionFiles() error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	private, privateErr := x509.MarshalPKCS8PrivateKey(key)
	public, publicErr := x509.MarshalPKIXPublicKey(&key.PublicKey)
	flagged := filepath.Join(s.dir, "virtual", "Flagged")
	return errors.Join(privateErr, publicErr,
		s.Debian.makeDirsFor("nobody", filepath.Dir(flagged), flagged),
		writeFile(filepath.Join(flagged, "dovecot-virtual"), "INBOX\n  flagged\n"),
		writeFile(filepath.Join(s.dir, "crypt.key"), string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}))),
		writeFile(filepath.Join(s.dir, "crypt.pub"), string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: public}))),
		writeFile(filepath.Join(s.dir, "global-acl"), "EXPUNGED owner rwstipekxa\nSent owner lrwstipeka\n"),
	)
}

// IsProductionRun reports whether the shared servers have the option Production. [Client.List] then omits their virtual mailboxes.
func IsProductionRun() bool { return os.Getenv("IMAPPROXY_TEST_PRODUCTION") != "" }

// RequireMaildir leaves a test out of a production run, in which the shared Dovecots store encrypted mdbox files.
func RequireMaildir(t testing.TB) {
	t.Helper()
	if IsProductionRun() {
		t.Skip("the production servers have no Maildir")
	}
}
