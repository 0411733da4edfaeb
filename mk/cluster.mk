.PHONY: cluster bench-cluster
bench: bench-cluster

# Three NATS servers and three nodes on loopback, until Ctrl-C.
cluster: $(NATS_SERVER)
	cargo build --release --locked --bin waypost
	@scripts/cluster.sh target/release/waypost $(NATS_SERVER) target/cluster

bench-cluster: $(NATS_SERVER) release
	$(CARGO_BENCH) cluster -- $(WAYPOST)
