.PHONY: bench-peernet
bench: bench-peernet

# Fails if a figure is over its budget.
bench-peernet:
	cargo build --locked --release -p waypost
	cargo bench --locked -p waypost-tcp --bench peernet -- $(CURDIR)/target/release/waypost
