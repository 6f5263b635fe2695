.PHONY: demo check test matrix faults ship lint bench compare

# Shows an unsafe migration being killed and its safe rewrite passing. ENGINE may be mysql or mariadb.
ENGINE ?= postgres
demo:
	scripts/setup demo $(ENGINE)
	cargo build --release --locked
	target/release/migration-gate demo --engine $(ENGINE)

# Before each commit: the linters, the unit tests and a chosen few of the rest on the installed PostgreSQL. No Docker.
check: lint
	scripts/setup check
	cargo nextest run --locked --profile check

# .config/nextest.toml says which tests each profile has, and how many run side by side.
test:
	scripts/setup test
	cargo nextest run --locked

# The suite with what `make test` leaves out: further versions, every case on every server, and the slow tests.
# It runs nothing from tests/shipping.
matrix:
	scripts/setup matrix
	cargo nextest run --locked --profile matrix --run-ignored all

# The safety tests again, on every engine, in Docker and installed.
SERVERS ?= postgres-local mariadb-local postgres-17 mariadb-11.8 mysql-9
faults:
	scripts/setup matrix
	SAFETY_SERVERS='$(SERVERS)' cargo test --locked --test safety -- --test-threads=2
	SAFETY_SERVERS='$(SERVERS)' cargo test --locked --test safety -- --ignored --test-threads=1

# Installs the gate from its package, from git and from a wheel, builds its image, and runs scripts/setup and the
# recipes under deploy/ in containers.
ship:
	scripts/setup test
	scripts/setup ship
	scripts/check-install
	cargo test --locked --test shipping -- --ignored --test-threads=1

lint:
	scripts/setup lint
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	shellcheck .ci/run docker/build-image scripts/* benches/speed/by-hand deploy/kubernetes/shard tests/shipping/setup-packages

# Measures speed and memory, and how exact the waits and the kill are. It takes hours, and needs a quiet machine.
# ROWS chooses some, as in ROWS='postgres-local usual'.
bench:
	scripts/setup matrix
	cargo bench --locked --bench speed --bench accuracy -- $(ROWS)

# Sets the gate beside the real dbmate, sqlx and diesel. The last two are built first, which takes some minutes.
# Then runs real migrators as its command, each RUNS times, and applies its advice with them.
compare:
	scripts/setup test
	scripts/setup compare
	cargo test --locked --test compare
	cargo test --locked --test migrators
