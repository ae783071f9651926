# Each target installs what it needs, so run it as root.
BIN := .venv/bin
PYTHON ?= $(shell /usr/bin/python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
	2>/dev/null && echo /usr/bin/python3 || echo python3)

BASE_PACKAGES := python3 python3-venv iproute2
PEER_PACKAGES := frr bird2 gobgpd iperf3 iputils-ping ethtool nftables procps
GUEST_PACKAGES := user-mode-linux qemu-system-x86 busybox-static kmod
TEST_PACKAGES := $(PEER_PACKAGES) $(GUEST_PACKAGES) tshark tcpdump traceroute git ppp systemd chromium
GUEST_PYTEST := $(BIN)/netns-lab vm -- $(BIN)/pytest -m guest -p no:cacheprovider --durations=15
PLANE_TESTS := tests/forwarding tests/reload tests/labs/test_basic.py
SOURCES := protocols forwarding router_core pe_router p_router ce_router netns-lab tests/support

export PATH := $(CURDIR)/$(BIN):$(PATH):/usr/sbin:/sbin

.PHONY: demo test host-tests guest-plane-tests guest-lab-tests compiled lint bench soak fuzz

demo: .venv/installed
	@$(MAKE) --no-print-directory compiled
	@$(BIN)/netns-lab demo

test: lint
	@.ci/apt-install $(TEST_PACKAGES)
	@$(MAKE) --no-print-directory --jobs=3 --keep-going --output-sync=target \
		host-tests guest-plane-tests guest-lab-tests

host-tests: compiled
	$(BIN)/pytest -m "not guest" -n 3 --dist loadfile --durations=15

# A guest has one processor, so two of them share the work.
guest-plane-tests: compiled
	$(GUEST_PYTEST) $(PLANE_TESTS)

guest-lab-tests: compiled
	$(GUEST_PYTEST) $(addprefix --ignore=,$(PLANE_TESTS))

# The guest cannot write, so without this each of its daemons would compile everything again.
compiled:
	@$(BIN)/python -m compileall -q $(SOURCES)

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev
	@.ci/apt-install $(PEER_PACKAGES) $(GUEST_PACKAGES)
	@$(MAKE) --no-print-directory compiled
	$(BIN)/python -m bench

SEED ?= 1
NETWORKS ?= 300
JOBS ?= 4
soak: .venv/installed-dev
	@.ci/apt-install $(GUEST_PACKAGES)
	@$(MAKE) --no-print-directory compiled
	$(BIN)/python -m tests.chaos --seed $(SEED) --faults 500 --tamperings 170
	$(BIN)/netns-lab vm -- $(BIN)/python -m tests.chaos --seed $(SEED) --kernel \
		--faults 50 --tamperings 40
	$(BIN)/python -m tests.generated --seed $(SEED) --count $(NETWORKS) --jobs $(JOBS)

FUZZ_SECONDS ?= 30
fuzz: .venv/installed-fuzz
	nice $(BIN)/python -m tests.fuzz --seconds $(FUZZ_SECONDS) $(FUZZ_TARGETS)

$(BIN)/pip:
	@.ci/apt-install $(BASE_PACKAGES)
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/installed

.venv/installed-fuzz: .venv/installed-dev
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev,fuzz]'
	@touch $@
