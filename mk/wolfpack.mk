JS_PEER := gateways/libp2p/tests/js-peer

interop: $(JS_PEER)/node_modules/.package-lock.json

$(JS_PEER)/node_modules/.package-lock.json: $(JS_PEER)/package-lock.json
	npm ci --no-audit --no-fund --prefix $(JS_PEER)

.PHONY: bench-wolfpack
bench: bench-wolfpack

# Fails if a target is missed. EVENTS=1000000 measures a longer history.
bench-wolfpack: release
	$(CARGO_BENCH) catch_up -- $(EVENTS)
