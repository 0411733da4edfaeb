// Clients of a cluster behind a TLS proxy on port 443. Nodes 1 and 2 ping often, and node 3 never does.
//   node traffic.mjs CERTIFICATE ADMIN_TOKEN IDLE_SECONDS CLIENT_ADDRESS CLIENT_ADDRESS
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

import WebSocket from "ws";

const [certificate, token, idleSeconds, home, office] = process.argv.slice(2);
const PATIENCE_MS = 60_000;

async function eventually(what, probe) {
  for (const started = Date.now(); Date.now() - started < PATIENCE_MS; await sleep(20)) {
    const found = await probe();
    if (found) return found;
  }
  assert.fail(`timed out waiting for ${what}`);
}

async function connect(path, localAddress, headers = {}) {
  const options = { ca: readFileSync(certificate), servername: "localhost", localAddress, headers };
  const socket = new WebSocket(`wss://127.0.0.1${path}?access_token=unused`, options);
  const client = { received: [], pings: 0, closeCode: null };
  socket.on("message", (data) => client.received.push(JSON.parse(data)));
  socket.on("ping", () => client.pings++);
  socket.on("close", (code) => (client.closeCode = code));
  client.send = (message) => socket.send(JSON.stringify(message));
  client.expect = (type) => eventually(type, () => client.received.find((message) => message.type === type));
  await once(socket, "open");
  return client;
}

async function join(session, publicKey, from = home, headers = {}) {
  const client = await connect(`/session/${session}`, from, headers);
  client.send({ type: "hello", messageId: "m", protocolVersion: 1, publicKey, seedSessionMeta: {} });
  client.welcome = await client.expect("welcome");
  return client;
}

async function register(code, from) {
  const client = await connect("/", from);
  client.send({ type: "register", peer_code: code, device_name: code, device_type: "laptop" });
  return (await client.expect("peers")).peers.map((peer) => peer.peer_code);
}

function admin(node, path, method = "GET") {
  return fetch(`http://127.0.1.${node}:9901${path}`, { method, headers: { Authorization: `Bearer ${token}` } });
}

async function addressesIn(node, session) {
  const rooms = await (await admin(node, "/api/rooms?limit=1000")).json();
  return rooms.filter((room) => room.key === session).flatMap((room) => room.members.map((member) => member.address));
}

async function drain(node) {
  assert.equal((await admin(node, "/api/drain", "POST")).status, 202);
  await eventually(`node ${node} to stop`, () => admin(node, "/healthz").then(() => false, () => true));
}

// Idle clients outlast the proxy's timeout exactly if their node pings them.
const idlers = [];
for (let count = 0; count < 6; count++) idlers.push(await join(`idle-${count}`, "idler"));
await sleep(1000 * idleSeconds + 1000);
await eventually("the unpinged to be cut off", () => idlers.every((client) => client.pings > 0 || client.closeCode));
const survivors = idlers.filter((client) => client.pings > 0);
assert(survivors.length > 0 && survivors.length < idlers.length, `${survivors.length} were pinged`);
for (const client of survivors) {
  client.send({ type: "log-replay-request", messageId: "m" });
  await client.expect("log-replay-end");
}
await drain(3);

// The proxy passes over the node that has gone, and a large op crosses between the other two.
const members = [];
for (let count = 0; count < 6; count++) members.push(await join("game", `player-${count}`));
const spread = [(await addressesIn(1, "game")).length, (await addressesIn(2, "game")).length];
assert(spread[0] > 0 && spread[1] > 0, `the nodes have ${spread} members`);
const op = { move: "x".repeat(200_000) };
members[0].send({ type: "op", messageId: "m", op });
for (const member of members.slice(1)) assert.deepEqual((await member.expect("op")).op, op);

// Nodes learn each client's address, whatever the client claims, and LocalBolt groups by it.
await join("where", "traveller", office, { "X-Forwarded-For": home });
assert.deepEqual([...(await addressesIn(1, "where")), ...(await addressesIn(2, "where"))], [`${office}:0`]);
assert.deepEqual([await register("A", home), await register("B", office), await register("C", home)], [[], [], ["A"]]);

// A draining node's close code gets through, and its clients find their session on the last node.
await drain(2);
await eventually("node 2's clients to be closed", () => members.filter((member) => member.closeCode).length === spread[1]);
assert(members.every((member) => [null, 1012].includes(member.closeCode)));
assert.equal((await join("game", "returner")).welcome.logSize, 1);
process.exit(0);
