.PHONY: bench-lifeline
bench: bench-lifeline

# Needs Linux, taskset, 1 GiB of memory and 4 GiB of disk.
bench-lifeline: $(NODE_MODULES) release
	WAYPOST_BINARY=$(WAYPOST) $(CARGO_BENCH) lifeline
