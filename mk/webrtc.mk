.PHONY: bench-webrtc
bench: bench-webrtc

# Needs Linux, Chromium and 4.5 GiB of disk. Fails if a target is missed.
bench-webrtc: $(NODE_MODULES) release
	node gateways/waypost/tests/node/webrtc/browser/bench.mjs $(WAYPOST)
