.PHONY: bench-lifeline
bench: bench-lifeline

# Needs Linux, taskset, 1 GiB of memory and 4 GiB of disk.
bench-lifeline: $(NODE_MODULES)
	cargo build --release --locked -p waypost --no-default-features --features cli,lifeline
	WAYPOST_BINARY=$(abspath target/release/waypost) cargo bench --locked -p waypost-lifeline --bench lifeline
