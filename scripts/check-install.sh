#!/usr/bin/env bash
# Installs the last commit in each documented way, outside the checkout, and runs what was installed.
# It makes debug builds, which share TARGET_DIRECTORY so that most dependencies compile once.
# Usage: check-install.sh TARGET_DIRECTORY
set -euo pipefail
CARGO_TARGET_DIR=$(realpath -m "$1")
export CARGO_TARGET_DIR CARGO_INCREMENTAL=0 CARGO_PROFILE_DEV_DEBUG=false
repository=$(realpath "$(dirname "$0")/..")
commit=$(git -C "$repository" rev-parse HEAD)
work=$(mktemp -d)
server=
trap '[[ -z $server ]] || kill "$server"; rm -rf "$work"' EXIT
cd "$work"
git clone --quiet "$repository" source
git -C source checkout --quiet -B checked "$commit"
url=file://$work/source

# start MARKER COMMAND…: runs a server until it prints a line with MARKER.
start() {
  "${@:2}" >"$work/log" 2>&1 &
  server=$!
  for _ in {1..600}; do
    if grep -qs "$1" "$work/log"; then return; fi
    kill -0 "$server" 2>/dev/null || break
    sleep 0.1
  done
  cat "$work/log" >&2
  exit 1
}

stop() {
  kill "$server"
  wait "$server"
  server=
}

# expect URL TEXT [CURL_ARGUMENTS…]
expect() {
  local answer
  answer=$(curl --silent --include --noproxy '*' --max-time 5 "${@:3}" "$1" || true)
  [[ $answer == *"$2"* ]] || { echo "$1 answered: $answer" >&2; exit 1; }
}

expect_websocket() {
  expect "${1/#ws/http}" "101 Switching Protocols" -H 'Connection: Upgrade' -H 'Upgrade: websocket' \
    -H 'Sec-WebSocket-Version: 13' -H 'Sec-WebSocket-Key: AAECAwQFBgcICQoLDA0ODw=='
}

# run_node ROUTE WAYPOST [FLAGS…]
run_node() {
  start "Waypost is running" "$2" serve --data-dir "$(mktemp -d -p "$work")" \
    --listen 127.0.0.1:0 --admin-listen 127.0.0.1:0 "${@:3}"
  local admin
  admin=$(sed -n 's/^Admin on //p' "$work/log")
  expect "$admin/readyz" "200 OK"
  expect "$admin/" "<title>Waypost</title>"
  expect_websocket "$(sed -n 's/^Listening on //p' "$work/log")/session/a"
  stop
  echo "ok: $1"
}

cargo install --debug --locked --git "$url" --root git waypost
run_node "cargo install --git" git/bin/waypost

dpkg-deb --extract "$(source/scripts/package.sh git/bin/waypost packages)" deb
run_node "the .deb" deb/usr/bin/waypost --config deb/etc/waypost/waypost.toml

# The crates are not in a registry, so each is patched in from its own archive.
(cd source && cargo package --locked --no-verify --workspace \
  --exclude waypost-testkit --exclude waypost-loadtest --exclude waypost-fuzz --target-dir "$work/packaged")
mkdir crates
for archive in packaged/package/*.crate; do tar -xzf "$archive" -C crates; done
patches=()
for crate in "$work"/crates/waypost-[a-z]*; do
  name=$(basename "${crate%%-[0-9]*}")
  patches+=(--config "patch.crates-io.$name.path='$crate'")
done
cargo build --manifest-path crates/waypost-[0-9]*/Cargo.toml "${patches[@]}"
run_node "the crates from cargo package" "$CARGO_TARGET_DIR/debug/waypost"

cargo new --quiet --vcs none host
cp source/gateways/waypost/examples/host.rs host/src/main.rs
cat >>host/Cargo.toml <<MANIFEST
actix-web = { version = "4", default-features = false }
waypost = { git = "$url", default-features = false, features = ["mount", "localbolt", "openfile"] }
MANIFEST
cargo build --manifest-path host/Cargo.toml
start "Listening on" "$CARGO_TARGET_DIR/debug/host" host-data 127.0.0.1:0
expect_websocket "$(sed -n 's/^Listening on //p' log)/session/a"
stop
echo "ok: a new crate with the embedding example"
