package deploy

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

const packagedVersion = "v1.2.3-rc.1"

// runBuild runs a command that may take longer than lab.Timeout, as a first build does.
func runBuild(t *testing.T, dir string, env []string, program string, args ...string) string {
	t.Helper()
	cmd := exec.Command(lab.RequireProgram(t, program), args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
	return strings.TrimSpace(string(output))
}

// expectInstalled runs the demo away from the checkout, with an empty environment.
func expectInstalled(t *testing.T, binary string, as *syscall.SysProcAttr) {
	t.Helper()
	command := func(args ...string) *exec.Cmd {
		cmd := exec.Command(binary, args...)
		cmd.Dir, cmd.Env, cmd.SysProcAttr = "/", []string{}, as
		return cmd
	}
	if version := lab.Run(t, command("version")); !strings.HasPrefix(version, "imapproxy "+packagedVersion+" ") {
		t.Errorf("the version is %q, want %s", version, packagedVersion)
	}
	addr := lab.FreeAddr(t)
	demo := command("demo", "--port", lab.Port(addr))
	if err := demo.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() {
		_ = demo.Process.Kill()
		_ = demo.Wait()
	}()
	lab.WaitUntil(t, "the demo", func() bool { return lab.IsListening(addr) })
	c := lab.Dial(t, addr)
	c.Login("alice", "demo")
	if len(c.Messages("INBOX")) == 0 {
		t.Error("the demo has no mail")
	}
}

func TestReleasesRunTheDemo(t *testing.T) {
	t.Parallel()
	lab.Slow(t) // A release, and a module of another version, each compile every package once more.
	if runtime.GOOS != "linux" {
		lab.SkipMissing(t, "releases are for Linux")
	}
	dist := lab.Dir(t)
	runBuild(t, "../..", nil, "make", "dist", "DIST="+dist, "VERSION="+packagedVersion)
	runBuild(t, dist, nil, "sha256sum", "--check", "SHA256SUMS")
	name := "imapproxy_1.2.3-rc.1_linux_" + runtime.GOARCH
	runBuild(t, dist, nil, "tar", "-xf", name+".tar.gz")

	t.Run("tarball", func(t *testing.T) {
		expectInstalled(t, filepath.Join(dist, name, "imapproxy"), nil)
	})
	t.Run("as in the image: alone in its root, and unprivileged", func(t *testing.T) {
		if os.Geteuid() != 0 {
			lab.SkipMissing(t, "chroot needs root")
		}
		expectInstalled(t, "/imapproxy", &syscall.SysProcAttr{Chroot: filepath.Join(dist, name), Credential: &syscall.Credential{Uid: 65532, Gid: 65532}})
	})
	t.Run("Debian package", func(t *testing.T) {
		deb := "imapproxy-router_1.2.3~rc.1_" + runBuild(t, dist, nil, "dpkg", "--print-architecture") + ".deb"
		runBuild(t, dist, nil, "dpkg-deb", "--extract", deb, "root")
		binary := dist + "/root/usr/bin/imapproxy"
		expectInstalled(t, binary, nil)

		const unitPath = "/root/lib/systemd/system/imapproxy-router.service"
		unit := lab.WriteFile(t, dist, unitPath, strings.ReplaceAll(rig.ReadFile(t, dist+unitPath), "/usr/bin/imapproxy", binary))
		if warnings := runBuild(t, dist, nil, "systemd-analyze", "verify", "--recursive-errors=no", unit); strings.Contains(warnings, "imapproxy") {
			t.Error(warnings)
		}
		runBuild(t, dist, nil, "systemd-analyze", "security", "--offline=true", "--threshold=20", unit)

		if page := runBuild(t, dist, nil, "zcat", "root/usr/share/man/man1/imapproxy-migrate.1.gz"); !strings.Contains(page, ".SH OPTIONS") || !strings.Contains(page, "--max-rate") {
			t.Errorf("the man page of migrate is %s", page)
		}

		complete := `source root/usr/share/bash-completion/completions/imapproxy; complete -p imapproxy; "$0" __complete session k`
		if got := runBuild(t, dist, nil, "bash", "-ec", complete, binary); !strings.Contains(got, "\nkick\t") {
			t.Errorf("completion gave %q, want kick", got)
		}
	})
	t.Run("go install from git", func(t *testing.T) {
		const module = "github.com/imapproxy/imapproxy"
		dir := lab.Dir(t)
		env := []string{"GIT_CONFIG_GLOBAL=" + lab.WriteFile(t, dir, "gitconfig",
			"[user]\nname = test\nemail = test@example.org\n[url \"file://"+dir+"/git\"]\ninsteadOf = https://"+module+"\n")}
		runBuild(t, "../..", env, "sh", "-ec", `git init --quiet --bare "$0"; export GIT_DIR="$0" GIT_WORK_TREE=.
			git add --all; git commit --quiet --message release; git tag `+packagedVersion, dir+"/git")

		// Nothing comes from the network, and nothing is left in the real module cache.
		env = append(env, "GIT_ALLOW_PROTOCOL=file", "GOPRIVATE=github.com/imapproxy", "GONOPROXY=github.com/imapproxy", "GOSUMDB=off",
			"GOPROXY=file://"+runBuild(t, "../..", nil, "go", "env", "GOMODCACHE")+"/cache/download",
			"GOMODCACHE="+dir+"/modules", "GOBIN="+dir, "CGO_ENABLED=0", "GOFLAGS=-modcacherw -trimpath")
		runBuild(t, dir, env, "go", "install", "-ldflags=-s", module+"/cmd/imapproxy@"+packagedVersion)
		expectInstalled(t, dir+"/imapproxy", nil)
	})
}
