# `make test` sets up what it needs. It expects Rust, a C compiler, Python 3.11 or later, and micromamba or conda.

CACHE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/tickwell
# Outside the checkout, so that a fresh clone reuses the compiled dependencies.
export CARGO_TARGET_DIR ?= $(CACHE)/target
PYTHON ?= python3
# Named after its contents, so that checkouts with other requirements do not disturb each other.
VENV := $(CACHE)/venv-$(firstword $(shell cksum e2e/requirements.txt))
# More processes than a small machine has cores, because the tests of clusters mostly wait for leases.
JOBS ?= 3
PYTEST = $(VENV)/bin/pytest --numprocesses $(JOBS) --dist loadfile

# `make package PROFILE=dist` adds link-time optimisation, at the price of compiling everything again.
PROFILE ?= release
BINARY ?= $(CARGO_TARGET_DIR)/$(PROFILE)/tickwell
OPERATOR_BINARY ?= $(CARGO_TARGET_DIR)/$(PROFILE)/tickwell-operator
BINARIES = TICKWELL_BIN="$(BINARY)" TICKWELL_OPERATOR_BIN="$(OPERATOR_BINARY)"
DIST ?= dist
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
PACKAGE := tickwell-$(VERSION)-$(shell uname -sm | tr 'A-Z ' 'a-z-')

.PHONY: build test lint test-rust test-e2e test-sql-cluster test-faults e2e kubernetes bench bench-cluster bench-script bench-stream bench-protocols conformance package archive rust-tools venv eslint
# Each step already uses every core.
.NOTPARALLEL:

build:
	cargo build --locked --profile $(PROFILE)

test: lint test-rust test-e2e test-sql-cluster

lint: rust-tools venv eslint
	cargo fmt --all --check
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/ruff check
	$(VENV)/bin/mypy
	cargo clippy --locked --workspace --all-targets -- -D warnings

# In the release profile, so that the dependencies are compiled once for these tests and the binary.
test-rust:
	cargo test --locked --release --workspace

test-e2e: build venv
	$(BINARIES) $(PYTEST) $(PYTEST_ARGS)

# The operator with real pods. It needs root, or a cluster to use: see docs/kubernetes.md.
e2e: build venv
	$(BINARIES) $(VENV)/bin/pytest e2e/kubernetes -m pods $(PYTEST_ARGS)

# That Kubernetes, until Ctrl-C.
kubernetes: build venv
	@$(BINARIES) PYTHONPATH=e2e $(VENV)/bin/python -m kubernetes $(KUBERNETES_ARGS)

# The SQL tests once more, through a cluster's compute node.
test-sql-cluster: build venv
	$(BINARIES) $(PYTEST) --cluster e2e/test_sql* e2e/test_timeseries* e2e/test_pitfalls.py

# About ten minutes, so `make test` has only a short run.
FAULTS ?= 200
SEED ?= 1
test-faults: build venv
	TICKWELL_BIN="$(BINARY)" $(VENV)/bin/python e2e/fault_run.py --faults $(FAULTS) --seed $(SEED)

# The driver and its data generator are kept apart from the project: see docs/benchmark.md.
BENCH ?= ../shared/bench
bench: build
	$(PYTHON) -m venv $(CACHE)/venv-bench
	$(CACHE)/venv-bench/bin/pip install --quiet --disable-pip-version-check -r $(BENCH)/requirements.txt
	TICKWELL_BIN="$(BINARY)" $(CACHE)/venv-bench/bin/python $(BENCH)/compare.py

bench-cluster: build venv
	TICKWELL_BIN="$(BINARY)" $(VENV)/bin/python e2e/cluster_benchmark.py $(BENCH) $(BENCH_ARGS)

bench-script: build venv
	TICKWELL_BIN="$(BINARY)" $(VENV)/bin/python e2e/script_benchmark.py $(BENCH_ARGS)

bench-stream: build venv
	TICKWELL_BIN="$(BINARY)" $(VENV)/bin/python e2e/stream_benchmark.py $(BENCH_ARGS)

bench-protocols: build venv
	TICKWELL_BIN="$(BINARY)" $(VENV)/bin/python e2e/line_benchmark.py $(BENCH_ARGS)
	TICKWELL_BIN="$(BINARY)" $(VENV)/bin/python e2e/job_benchmark.py

# The examples of DolphinDB's manual, which the scorer downloads: see docs/script.md.
CONFORMANCE ?= ../shared/conformance
conformance: build venv
	TICKWELL_BIN="$(BINARY)" $(VENV)/bin/python $(CONFORMANCE)/score.py

package: build archive

# Packs $(BINARY) as it is.
archive:
	rm -rf "$(DIST)/$(PACKAGE)"
	mkdir -p "$(DIST)/$(PACKAGE)"
	cp "$(BINARY)" "$(DIST)/$(PACKAGE)/tickwell"
	cp -R LICENSE README.md docs "$(DIST)/$(PACKAGE)"
	tar -czf "$(DIST)/$(PACKAGE).tar.gz" -C "$(DIST)" $(PACKAGE)
	rm -rf "$(DIST)/$(PACKAGE)"
	@echo "$(DIST)/$(PACKAGE).tar.gz"

eslint: venv
	$(VENV)/bin/python e2e/eslint.py

rust-tools:
	@cargo fmt --version >/dev/null 2>&1 || rustup component add rustfmt
	@cargo clippy --version >/dev/null 2>&1 || rustup component add clippy

venv: $(VENV)/installed

$(VENV)/installed:
	$(PYTHON) -m venv --clear $(VENV)
	$(VENV)/bin/pip install --quiet --disable-pip-version-check -r e2e/requirements.txt
	touch $@
