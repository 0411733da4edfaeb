.PHONY: bench-peernet
bench: bench-peernet

# Fails if a figure is over its budget.
bench-peernet: release
	$(CARGO_BENCH) peernet -- $(WAYPOST)
