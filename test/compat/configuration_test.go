package compat

import (
	"path/filepath"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

const (
	fileSample = "config/file.yaml"
	fileRoutes = "config/routes.csv" // what the release made of fileSample
)

// readConfigs returns a record's configuration files by name. Between them, they use every key of the release.
func (r record) readConfigs(t *testing.T) map[string]string {
	paths, err := filepath.Glob(filepath.Join(string(r), "config", "*.yaml"))
	rig.NoError(t, err)
	configs := map[string]string{}
	for _, path := range paths {
		configs[filepath.Base(path)] = rig.ReadFile(t, path)
	}
	return configs
}

func TestAReleasesConfigurationFilesAreRead(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r record) {
		if got, expected := checkSamples(t, today(t), r), r.read(t, fileRoutes); got != expected {
			t.Errorf("%s has the routes\n%s\nexpected\n%s", fileSample, got, expected)
		}
	})
}

// checkSamples has a build check the sample files, and returns the routes that
// it reads from fileSample. It contacts none of the hosts that they name.
func checkSamples(t *testing.T, b build, r record) string {
	dir, ca := lab.Dir(t), lab.NewCA(t)
	certificate := ca.Issue(t)
	for name, content := range map[string]string{
		"ca.pem": rig.ReadFile(t, ca.File), "mail.pem": rig.ReadFile(t, certificate.CertFile), "mail.key": rig.ReadFile(t, certificate.KeyFile), "secret": "secret\n",
	} {
		lab.WriteFile(t, dir, name, content)
	}
	for name, content := range r.readConfigs(t) {
		b.run(t, "check", "--offline", "--config", lab.WriteFile(t, dir, name, content))
	}
	return b.run(t, "route", "export", "--config", filepath.Join(dir, filepath.Base(fileSample)))
}
