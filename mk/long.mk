# Checks that take too long for CI; docs/testing.md describes them.

.PHONY: autobahn fuzz kills soak soak-node soak-cluster check-features

export PYTHON2 ?= python2.7

autobahn: target/tools/autobahn examples
	$(CARGO_TEST) --test web -- --ignored autobahn --nocapture

target/tools/autobahn:
	$(PYTHON2) -m pip install --quiet --target $@ autobahntestsuite==25.10.1

FUZZ_SECONDS ?= 120
FUZZ_TARGETS ?= $(shell cargo run --quiet --locked -p waypost-fuzz | cut -d ' ' -f 1)

# The targets have no unsafe code to sanitize, so stable Rust will do. A finding lands in target/fuzz.
fuzz: target/tools/bin/cargo-fuzz
	for target in $(FUZZ_TARGETS); do \
	  mkdir -p target/fuzz/$$target && WAYPOST_FUZZ=$$target CARGO_PROFILE_RELEASE_OPT_LEVEL=1 \
	    $< run --sanitizer none --codegen-units 16 --target-dir target/fuzz/build fuzz \
	    target/fuzz/$$target -- -max_total_time=$(FUZZ_SECONDS) -rss_limit_mb=1024 -malloc_limit_mb=256 \
	    -timeout=20 -artifact_prefix=target/fuzz/$$target. || exit 1; \
	done

target/tools/bin/cargo-fuzz:
	cargo install --debug --locked --root target/tools cargo-fuzz

kills:
	WAYPOST_KILLS=100 $(CARGO_TEST) --test node -- --nocapture no_store_loses a_damaged_file_is_named

MINUTES ?= 20

soak: soak-node soak-cluster

soak-node: release
	$(CARGO_BENCH) soak -- $(dir $(WAYPOST)) 1 $(MINUTES)

soak-cluster: $(NATS_SERVER) release
	$(CARGO_BENCH) soak -- $(dir $(WAYPOST)) 3 $(MINUTES)

check-features:
	for feature in "" cli cluster mount otlp localbolt openfile peernet lifeline wolfpack webrtc; do \
	  cargo clippy --locked -p waypost --no-default-features --features "$$feature" -- -D warnings || exit 1; \
	done
