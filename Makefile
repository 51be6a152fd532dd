# `make run` and `make test` install what they need. See docs/development.md for the rest.

CARGO_TARGET_DIR ?= target
RELEASE := $(CARGO_TARGET_DIR)/release

.PHONY: build run deb lint docs bench setup
.PHONY: test test-compat test-clients test-dashboard test-packaging test-long conformance chaos fuzz

build: setup
	cargo build --locked --workspace --release

run: setup
	cargo build --locked --workspace --release --bin shoald --bin shoalctl --bin shoal-testnet
	@exec $(RELEASE)/shoal-testnet up $(if $(ORIGIN),--origin '$(ORIGIN)') $(if $(PRESET),--preset '$(PRESET)') $(if $(NODES),--nodes '$(NODES)')

test: setup
	@scripts/packages.sh curl wget iproute2 nftables bindfs nginx-light tinyproxy-bin
	cargo test --locked --workspace

test-compat: setup
	cargo build --locked --workspace
	scripts/test-compat.sh $(TEST)

test-clients: setup
	@scripts/clients/install.sh
	cargo build --locked --workspace
	cargo test --locked --workspace --test clients -- --ignored

# SCREENSHOT=FILE saves the README's picture, and SCENES=FOLDER one of each state that is tested.
test-dashboard: setup
	@scripts/packages.sh chromium fonts-inter fonts-dejavu-core
	cargo build --locked --workspace
	$(if $(SCREENSHOT),SCREENSHOT='$(abspath $(SCREENSHOT))') $(if $(SCENES),SCENES='$(abspath $(SCENES))') \
		cargo test --locked --workspace --test dashboard -- --ignored $(TEST)

test-packaging: setup
	cargo build --locked --workspace
	scripts/test-packaging.sh $(CARGO_TARGET_DIR)/debug

test-long: build
	cargo test --locked --workspace --release --lib --test cluster -- --ignored --test-threads 1

conformance: setup
	cargo build --locked --workspace
	scripts/conformance/run.sh $(CARGO_TARGET_DIR)/debug/shoal-testnet $(TEST)

chaos: setup
	@scripts/packages.sh iproute2 nftables bindfs
	cargo build --locked --workspace
	$(CARGO_TARGET_DIR)/debug/shoal-testnet chaos $(ARGS)

fuzz: setup
	scripts/fuzz.sh $(ARGS)

bench: build
	@scripts/packages.sh nginx-light varnish trafficserver wrk nghttp2-client
	$(RELEASE)/shoal-bench compare $(ARGS)

deb: build
	@scripts/deb.sh $(RELEASE) $(CARGO_TARGET_DIR)/debian

lint: setup
	@cargo fmt --version >/dev/null 2>&1 && cargo clippy --version >/dev/null 2>&1 || rustup component add rustfmt clippy
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings --cfg fuzzing

docs: setup
	cargo build --locked --workspace
	$(CARGO_TARGET_DIR)/debug/shoald --print settings >docs/configuration.md
	$(CARGO_TARGET_DIR)/debug/shoald --print metrics >docs/metrics.md

setup:
	@scripts/setup.sh
