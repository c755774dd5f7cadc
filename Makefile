# ARGS goes to the program that a target runs, as in `make run ARGS="--port 7000"` or `make bench ARGS=get`.

.PHONY: run test test-clients lint sim bench redis tools

WITH_CLIENTS = PATH="$(CURDIR)/target/clients/bin:$$PATH"

run:
	cargo run --release -p hawker -- $(ARGS)

test: redis tools
	cargo test --workspace --no-fail-fast -- $(ARGS)

# Real client and job-queue libraries. ARGS names some, as in `make test-clients ARGS=BullMQ`.
test-clients:
	tests/clients/install ruby
	tests/clients/lint
	$(WITH_CLIENTS) cargo run -p hawker-clients -- $(ARGS)

lint:
	cargo fmt --all --check
	cargo clippy --workspace --all-targets -- -D warnings

# SEEDS=n runs so many seeds, and SEED=n replays one.
sim:
	cargo run --profile sim -p hawker-sim

bench: redis
	tests/clients/install
	$(WITH_CLIENTS) cargo run --release -p hawker-bench -- $(ARGS)

# The peer of the differential test and the benchmarks.
redis:
	@command -v redis-server >/dev/null && command -v redis-benchmark >/dev/null || .ci/install redis-server redis-tools

# What the tests watch the server with, and put before it.
tools:
	@PATH="$$PATH:/usr/sbin" command -v nutcracker >/dev/null || .ci/install nutcracker
	@command -v chromium >/dev/null && command -v prometheus-redis-exporter >/dev/null && command -v curl >/dev/null || \
		.ci/install chromium prometheus-redis-exporter curl
