# Checks that take too long for CI; docs/testing.md describes them.

.PHONY: autobahn

export PYTHON2 ?= python2.7

autobahn: target/tools/autobahn examples
	$(CARGO_TEST) --test web -- --ignored autobahn --nocapture

target/tools/autobahn:
	$(PYTHON2) -m pip install --quiet --target $@ autobahntestsuite==25.10.1
