#!/usr/bin/env bash
# Runs three NATS servers and three nodes on loopback until Ctrl-C.
# Usage: cluster.sh WAYPOST NATS_SERVER DIRECTORY
set -euo pipefail
waypost=$1 nats_server=$2
mkdir -p "$3"
directory=$(cd "$3" && pwd)

servers=() nodes=()
stop() {
  trap '' INT TERM
  # The nodes need NATS to leave the cluster.
  for group in "${nodes[*]}" "${servers[*]}"; do
    for pid in $group; do kill "$pid" 2>/dev/null || true; done
    for pid in $group; do wait "$pid" 2>/dev/null || true; done
  done
  echo "Stopped. Data and logs stay in $directory."
}
trap stop EXIT
trap 'exit 0' INT TERM

# Starts a process outside the terminal's process group, so that Ctrl-C reaches only this script, and waits for a line.
start() {
  local log=$directory/$1.log ready=$2
  local -n group=$3
  shift 3
  set -m
  "$@" >"$log" 2>&1 </dev/null &
  set +m
  group+=($!)
  until grep -qs "$ready" "$log"; do
    kill -0 $! 2>/dev/null || { tail -n 3 "$log" >&2; exit 1; }
    sleep 0.1
  done
}

rm -f "$directory"/*.log
for n in 1 2 3; do
  cat >"$directory/nats-$n.conf" <<CONF
server_name: nats-$n
listen: "127.0.0.1:$((4221 + n))"
http: "127.0.0.1:$((8221 + n))"
max_payload: 1MB
ping_interval: "2s"
ping_max: 2
jetstream { store_dir: "$directory/nats-$n", sync_interval: always }
cluster {
  name: waypost
  listen: "127.0.0.1:$((6221 + n))"
  routes: ["nats://127.0.0.1:6222", "nats://127.0.0.1:6223", "nats://127.0.0.1:6224"]
  ping_interval: "2s"
  ping_max: 2
}
CONF
  start "nats-$n" "Server is ready" servers "$nats_server" -c "$directory/nats-$n.conf"
done

export WAYPOST_NATS=nats://127.0.0.1:4222,nats://127.0.0.1:4223,nats://127.0.0.1:4224
export WAYPOST_CLUSTER_MONITORS=127.0.0.1:8222,127.0.0.1:8223,127.0.0.1:8224
echo "Waiting for NATS to elect a leader."
"$waypost" cluster init --max-size 1GiB >/dev/null
for n in 1 2 3; do
  start "node-$n" "Waypost is running" nodes \
    "$waypost" serve --data-dir "$directory/node-$n" --listen "127.0.0.1:300$n" --admin-listen "127.0.0.1:990$n"
  echo "Node $n (process $!): ws://127.0.0.1:300$n, admin http://127.0.0.1:990$n"
done
echo "See it with: $waypost cluster status --nats nats://127.0.0.1:4222"
echo "The cluster is running. Kill a node to see its rooms move, or press Ctrl-C to stop."
wait
