package deploy

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// An imageStore is buildah's storage in a directory of the test. It needs no engine and no registry.
type imageStore struct {
	t     *testing.T
	flags []string
}

func (s imageStore) run(args ...string) string {
	s.t.Helper()
	return runBuild(s.t, "../..", nil, "buildah", slices.Concat(s.flags, args)...)
}

// newImageStore returns a store with a local image in place of the Dockerfiles' base images.
// It has the host's CA certificates, and runs the programs that buildImage mounts.
func newImageStore(t *testing.T) imageStore {
	t.Helper()
	dir, root := lab.Dir(t), lab.Dir(t)
	s := imageStore{t, []string{"--root", dir + "/root", "--runroot", dir + "/run", "--storage-driver", "vfs"}}
	for _, name := range []string{"bin", "lib", "lib64"} {
		rig.NoError(t, os.Symlink("usr/"+name, filepath.Join(root, name)))
	}
	rig.NoError(t, os.Mkdir(root+"/tmp", 0o777))
	base := s.run("from", "--quiet", "scratch")
	s.run("copy", base, root, "/")
	s.run("copy", base, "/etc/ssl/certs/ca-certificates.crt", "/etc/ssl/certs/")
	s.run("config", "--env", "PATH=/goroot/bin:/usr/bin", "--env", "GOCACHE=/gocache", "--env", "GOMODCACHE=/gomodcache", "--env", "GOPROXY=off", base)
	s.run("commit", base, "docker.io/library/golang:1.27")
	s.run("tag", "docker.io/library/golang:1.27", "docker.io/library/alpine:3")
	return s
}

func (s imageStore) buildImage(contextDirectory string) (container string) {
	s.t.Helper()
	args := []string{"build", "--isolation", "chroot", "--pull-never", "--build-arg", "VERSION=" + packagedVersion, "--tag", "localhost/imapproxy", "--volume", "/usr:/usr:ro"}
	for variable, target := range map[string]string{"GOROOT": "/goroot:ro", "GOCACHE": "/gocache", "GOMODCACHE": "/gomodcache:ro"} {
		args = append(args, "--volume", runBuild(s.t, "../..", nil, "go", "env", variable)+":"+target)
	}
	s.run(append(args, contextDirectory)...)
	return s.run("from", "--quiet", "--pull-never", "localhost/imapproxy")
}

func TestImageServesMailAndRunsMove(t *testing.T) {
	t.Parallel()
	lab.Slow(t)
	lab.RequireProgram(t, "buildah")
	if os.Geteuid() != 0 {
		lab.SkipMissing(t, "chroot isolation needs root")
	}
	t.Run("from the source", func(t *testing.T) {
		runBuild(t, "../..", nil, "go", "mod", "download")
		expectImageWorks(t, ".")
	})
	t.Run("from the tarball", func(t *testing.T) {
		dist, name := lab.Dir(t), "imapproxy_1.2.3-rc.1_linux_"+runtime.GOARCH
		runBuild(t, "../..", nil, "make", "dist", "DIST="+dist, "VERSION="+packagedVersion)
		runBuild(t, dist, nil, "tar", "-xf", name+".tar.gz")
		expectImageWorks(t, filepath.Join(dist, name))
	})
}

// expectImageWorks builds the image, and runs it with Compose's configuration.
func expectImageWorks(t *testing.T, contextDirectory string) {
	t.Helper()
	store := newImageStore(t)
	container := store.buildImage(contextDirectory)
	settings := store.run("inspect", "--format", "{{with .OCIv1.Config}}{{.User}} {{.Entrypoint}} {{.Cmd}}{{end}}", container)
	if expected := "65532:65532 [/usr/bin/imapproxy] [serve]"; settings != expected {
		t.Fatalf("user, entrypoint and command are %q, expected %q", settings, expected)
	}

	consul, mail1, mail2 := lab.StartConsul(t, lab.ConsulOptions{}), startComposeDovecot(t), startComposeDovecot(t)
	configDirectory, imapAddress, adminAddress := lab.Dir(t), lab.FreeAddr(t), lab.FreeAddr(t)
	script := exec.Command("sh", "-c", shipped(t, "compose/routes.sh", "mail1:143", mail1, "mail2:143", mail2))
	script.Env = append(consul.Env(), "PATH="+filepath.Dir(lab.ConsulBinary(t)))
	lab.Run(t, script)
	lab.WriteFile(t, configDirectory, "imapproxy.yaml", shipped(t, "compose/proxy/imapproxy.yaml", ":1143", imapAddress, ":9143", adminAddress, "consul:8500", consul.Addr))
	for _, name := range []string{"admin.token", "master.secret"} {
		lab.WriteFile(t, configDirectory, name, shipped(t, "compose/proxy/"+name))
	}
	lab.Run(t, exec.Command("chmod", "-R", "a+rX", configDirectory))
	newCommand := func(args ...string) *exec.Cmd {
		run := []string{"run", "--isolation", "chroot", "--volume", configDirectory + ":/etc/imapproxy:ro", container, "/usr/bin/imapproxy"}
		return exec.Command("buildah", slices.Concat(store.flags, run, args)...)
	}

	if version := lab.Run(t, newCommand("version")); !strings.HasPrefix(version, "imapproxy "+packagedVersion+" ") {
		t.Errorf("the version is %q, expected %s", version, packagedVersion)
	}
	proxy := lab.Start(t, newCommand("serve"))
	lab.WaitUntil(t, "the proxy", func() bool { return strings.Contains(proxy.Log(), `"msg":"ready"`) })
	client, message := lab.Dial(t, imapAddress), lab.NewMessage("contained")
	client.Login("bob", lab.Password)
	client.Append("INBOX", message)

	lab.Run(t, newCommand("move", "user/bob", "mail1"))
	client.ExpectMessages("INBOX", message)
	direct := lab.Dial(t, mail1)
	direct.Login("bob", lab.Password)
	direct.ExpectMessages("INBOX", message)
}
