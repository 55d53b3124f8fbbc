SHELL := bash
.SHELLFLAGS := -eu -o pipefail -c

PACKAGES ?= ./...
# test/browser is a module of its own, so it gets commands of its own when PACKAGES includes it.
MAIN_PACKAGES = $(filter-out ./test/browser,$(PACKAGES))
WITH_BROWSER = $(filter ./... ./test/... ./test/browser,$(PACKAGES))
TESTFLAGS ?=
FUZZ ?= .
FUZZTIME ?= 30s
BENCH ?= .

.PHONY: build test test-all test-debian-12 test-debian-13 test-production test-model test-no-event-loops install-debian-13 bench lint fuzz simulate simulate-standby dist soak record
.NOTPARALLEL:
MAKEFLAGS += --no-print-directory

build:
	CGO_ENABLED=0 go build -trimpath -o bin/imapproxy ./cmd/imapproxy

# RACE is for "imapproxy serve" and for test binaries, and COMMAND_RACE for the other commands. The race detector needs a C compiler.
RACE ?= $(if $(filter 1,$(shell go env CGO_ENABLED)),-race)
COMMAND_RACE ?=
# These test binaries are built without it, since they run none of the product's goroutines in their own process. These are awk patterns.
NO_RACE_PACKAGES = /\/test\// && !/\/test\/safety$$/ || /\/(imapurl|imap\/(wire|listing|namespace)|strictyaml|routing\/moved|routing\/routefile)$$/
# These take longest, so they start first.
LONG_PACKAGES = /\/test\/(across|invisible|lmtp|move|simulation|site|standby)$$/
PROXY_PACKAGES = /\/proxy(\/|$$)/
# Unless this is empty, a process of Dovecot 2.3 serves one connection after another. Starting them takes a sixth of the CPU time.
REUSE_PROCESSES ?= $(if $(IMAPPROXY_TEST_ALL),,1)
SERVER_BINARY = $(CURDIR)/bin/test$(RACE)/imapproxy
COMMAND_BINARY = $(CURDIR)/bin/test$(COMMAND_RACE)/imapproxy
# The compiler and the linker need a quarter less CPU time without most of their garbage collection. The tests keep it.
FAST_TOOLCHAIN = GOGC=off GOMEMLIMIT=1GiB
# Cyrus and Consul call fsync at each write, so the tests' files go to /dev/shm if it has 4 GB free and allows programs.
TEST_TMPDIR ?= $(or $(TMPDIR),$(shell findmnt -nbo AVAIL,OPTIONS /dev/shm 2>/dev/null | awk 'END { if ($$1 > 4e9 && $$2 !~ /noexec/) print "/dev/shm" }'),/tmp)

# Tests often wait for servers, so more packages (-p) and more tests of each (-parallel) run at once than there are cores.
# With -o, go test keeps each test binary, and links it again only after a change. Their names must differ within one directory.
# Without atexit_sleep_ms=0, the race detector sleeps for a second at each exit. make lint runs go vet.
test:
	@scripts/install-test-packages
	@command -v consul >/dev/null || scripts/tool consul >/dev/null || echo "Consul could not be built."
	@echo "Building imapproxy $(if $(RACE),with,without) the race detector."
	@go build $(RACE) -buildvcs=false -o '$(SERVER_BINARY)' ./cmd/imapproxy
	@go build $(COMMAND_RACE) -buildvcs=false -o '$(COMMAND_BINARY)' ./cmd/imapproxy
	@echo "Testing. Each package gets a line when it ends."
	@export IMAPPROXY_TEST_REUSE_PROCESSES='$(REUSE_PROCESSES)' IMAPPROXY_TEST_SERVER_BINARY='$(SERVER_BINARY)' IMAPPROXY_TEST_BINARY='$(COMMAND_BINARY)' TMPDIR='$(TEST_TMPDIR)' GORACE=atexit_sleep_ms=0; \
	run_tests() { [ -z "$$3" ] || $(FAST_TOOLCHAIN) go test -json $$2 -o "$(CURDIR)/bin/tests/$$1/" -ldflags='-s -w' \
	  -exec='env -u GOGC -u GOMEMLIMIT' -vet=off -count=1 -parallel=4 -timeout=30m $$3 $(TESTFLAGS); }; \
	packages=$(if $(MAIN_PACKAGES),$$(go list $(MAIN_PACKAGES))); \
	{ status=0; \
	  run_tests no-race -p=3 "$$(awk '$(LONG_PACKAGES)' <<<"$$packages"; awk '$(NO_RACE_PACKAGES)' <<<"$$packages")" & \
	  run_tests 'base$(RACE)' '-p=2 $(RACE)' "$$(awk '!($(NO_RACE_PACKAGES) || $(PROXY_PACKAGES))' <<<"$$packages")" || status=1; \
	  run_tests 'proxy$(RACE)' '-p=2 $(RACE)' "$$(awk '$(PROXY_PACKAGES)' <<<"$$packages")" || status=1; \
	  $(if $(WITH_BROWSER),(cd test/browser && run_tests no-race '' .) || status=1;) \
	  wait $$! && exit $$status; } | go run ./scripts/testreport

test-all: test-no-event-loops test-production test-model test-debian-13 test-debian-12

# make test, with the slow tests, more seeds and pairs of servers for the others, and the race detector in every command.
test-debian-12:
	@scripts/install-test-packages buildah
	IMAPPROXY_TEST_ALL=1 IMAPPROXY_TEST_DEBIAN=12 $(MAKE) test COMMAND_RACE='$(RACE)'

# The end-to-end tests that use mail servers, on Dovecot 2.4 and Cyrus 3.10.
test-debian-13: install-debian-13
	IMAPPROXY_TEST_ALL=1 IMAPPROXY_TEST_DEBIAN=13 $(MAKE) test RACE= PACKAGES="$$(go list ./test/... | grep -Ev '/(deploy|layout|safety|simulation|memstore|memconsul)$$' | xargs)"

# The tests of moves, migrations, audits and standbys, on servers with production settings, of both releases.
test-production: install-debian-13
	for debian in 12 13; do \
	  IMAPPROXY_TEST_PRODUCTION=1 IMAPPROXY_TEST_DEBIAN=$$debian $(MAKE) test RACE= PACKAGES='./test/move ./test/invisible ./test/migrate ./test/audit ./test/standby'; \
	done

# The model test with 100 seeds for each product of both releases.
test-model: install-debian-13
	IMAPPROXY_TEST_DEBIAN=13 $(MAKE) test RACE= PACKAGES=./test/across TESTFLAGS='-run ^TestTheClusterAnswersAsOneServerDoes -model.seeds 100 -model.commands 150'

# The tests of sessions, which wait without epoll, as on other systems than Linux.
test-no-event-loops:
	IMAPPROXY_EVENT_LOOPS=off $(MAKE) test PACKAGES='./test/session ./test/extensions ./test/safety'

install-debian-13:
	@scripts/install-test-packages debootstrap
	@scripts/install-debian-13

lint:
ifneq ($(MAIN_PACKAGES),)
	linter=$$(scripts/tool golangci-lint); "$$linter" run $(MAIN_PACKAGES)
	go vet -tags soak,man $(MAIN_PACKAGES)
endif
ifneq ($(WITH_BROWSER),)
	linter=$$(scripts/tool golangci-lint); cd test/browser; "$$linter" run; go vet
endif

fuzz:
	@scripts/fuzz '$(FUZZ)' '$(FUZZTIME)' $(PACKAGES)

# Moves under random faults, in memory. SEEDS is how many to run; SEED alone replays one, with its trace.
simulate:
	go test -count=1 -timeout=0 -run '^TestNoFaultLosesMail$$' $(if $(SEEDS),,-v) ./test/simulation -seed $(or $(SEED),1) -seeds $(or $(SEEDS),$(if $(SEED),1,1000))

simulate-standby:
	go test -count=1 -timeout=0 -run '^TestNoOutageLosesAcknowledgedMail$$' ./test/simulation -seed $(or $(SEED),1) -pair-seeds $(or $(SEEDS),$(if $(SEED),1,1000))

# A tarball and a Debian package. VERSION, GOARCH and DIST (the directory) may be set.
dist:
	@deploy/package/build $(DIST)

# BENCH picks benchmarks, such as CPU/login. BENCHFLAGS may set -rounds, -workers, -peers and -chart.
bench:
	@scripts/install-test-packages nginx-light libnginx-mod-mail haproxy
	go test ./bench -run '^$$' -bench '$(BENCH)' -benchtime 1x -timeout 1h $(BENCHFLAGS)

# Hundreds of clients and random faults. SOAKFLAGS may set -soak.time, -soak.clients and -soak.seed.
soak:
	go test -tags soak -count=1 -timeout=1h -run '^TestSoak$$' -v ./test/soak $(SOAKFLAGS) | grep -Ev '^ *(=== |--- PASS: TestSoak/)'

# Adds what the git revision RELEASE offers and stores to the record in test/compat.
record:
	go test -count=1 -run '^TestRecord$$' ./test/compat -record '$(or $(RELEASE),$(error set RELEASE to a git revision))'
