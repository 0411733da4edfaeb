.PHONY: bench-relay
bench: bench-relay

# Fails if a target is missed. For a part of the table: make bench-relay RELAY="--rows rooms-10 --servers waypost"
bench-relay: $(NATS_SERVER) $(NODE_MODULES) release
	$(CARGO_BENCH) relay -- --waypost $(WAYPOST) $(RELAY)
