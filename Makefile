# ARGS goes to the program that a target runs, as in `make run ARGS="--port 7000"` or `make bench ARGS=get`.

.PHONY: run test test-clients test-package test-upgrade test-image image package binary lint sim sim-servers instructions bench

WITH_CLIENTS = PATH="$(CURDIR)/target/clients/bin:$$PATH"

run:
	cargo run --release -p hawker -- $(ARGS)

test:
	tests/run $(ARGS)

# Real client and job-queue libraries. ARGS names some, as in `make test-clients ARGS=BullMQ`.
CLIENTS = cargo run -p hawker-clients --

test-clients:
	@.ci/need chromium curl
	tests/clients/install ruby
	tests/install-peers
	tests/clients/lint
	$(WITH_CLIENTS) $(CLIENTS) $(ARGS)

lint:
	cargo fmt --all --check
	cargo clippy --workspace --all-targets -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --workspace --no-deps --document-private-items

# Makes target/debian/*.deb. PROFILE=dev packs a debug binary, which is quicker to build.
PROFILE = release
BUILT = target/$(if $(filter dev,$(PROFILE)),debug,$(PROFILE))

binary:
	cargo build --locked --profile $(PROFILE) -p hawker -p hawker-move

package: binary
	@.ci/need dpkg-shlibdeps:dpkg-dev
	@cargo deb --version >/dev/null 2>&1 || cargo install --locked --debug --no-default-features cargo-deb@3.8.0
	install -D -t target/staged $(BUILT)/hawker $(BUILT)/hawker-move
	cd target/staged && for what in man bash zsh fish; do ./hawker --generate $$what >$$what || exit; done && gzip -9nf man
	cargo deb --no-build --profile staged -p hawker

test-package: package
	@.ci/need systemd-analyze:systemd
	cargo test --workspace --test end_to_end -- --ignored package::

# The last release is built from the history.
EARLIER_COMMIT = c003df6

test-upgrade:
	@.ci/need redis-sentinel
	mkdir -p target/$(EARLIER_COMMIT)
	git archive $(EARLIER_COMMIT) | tar -x -C target/$(EARLIER_COMMIT)
	cd target/$(EARLIER_COMMIT) && cargo build --locked -p hawker --target-dir target
	HAWKER_EARLIER_BINARY="$(CURDIR)/target/$(EARLIER_COMMIT)/target/debug/hawker" \
	cargo test --workspace --test end_to_end -- --ignored upgrade::

# ARGS goes to the build, as in ARGS="--build-arg BASE=my-debian". Docker's format has a place for the health check.
image:
	@.ci/need buildah crun
	buildah build --format docker --layers --tag hawker $(ARGS) .

test-image: image
	@.ci/need podman
	tests/image hawker

# SEEDS=n runs so many seeds, and SEED=n replays one.
sim:
	cargo run --profile sim -p hawker-sim

# Only the seeds of whole servers, of which `sim` runs one for every ten of its own.
sim-servers:
	cargo run --profile sim -p hawker-sim -- servers

# Counts the instructions for the main commands. UPDATE_EXPECT=1 makes them the new record.
instructions:
	@.ci/need valgrind
	cargo run --profile sim -p hawker-sim -- counts check

PEERS = $(or $(HAWKER_TEST_PEERS),$(abspath $(or $(CARGO_TARGET_DIR),target))/peers)
OTHER_PEERS = $(PEERS)/valkey/bin/valkey-server /usr/bin/redis-server

bench:
	@.ci/need redis-server redis-benchmark:redis-tools
	tests/clients/install
	tests/install-peers
	export PATH="$(PEERS)/redis/bin:$$PATH" PEER="$${PEER-$$(ls $(OTHER_PEERS) 2>/dev/null | paste -sd,)}"; \
	$(WITH_CLIENTS) cargo run --release -p hawker-bench -- $(ARGS)
