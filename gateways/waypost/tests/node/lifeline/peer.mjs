// The JavaScript side of interop.rs: node peer.mjs SCENE WAYPOST URL, in the Waypost user's data directory.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { pbkdf2Sync } from "node:crypto";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

import jsQR from "jsqr";
import { PNG } from "pngjs";
import nacl from "tweetnacl";

import * as mesh from "../../../../../actors/lifeline/examples/js/lifeline.mjs";
import { Relay } from "../../../../../actors/lifeline/examples/js/relay.mjs";

const [scene, binary, url] = process.argv.slice(2);
const env = { ...process.env, WAYPOST_DATA_DIR: process.cwd(), WAYPOST_PASSWORD: "pässword" };
const waypost = (args, input) => execFileSync(binary, ["lifeline", ...args], { env, input, encoding: "utf8" });
const lines = (text) => text.split("\n").filter(Boolean).map((line) => JSON.parse(line));
const inbox = (...flags) => lines(waypost(["inbox", "--json", "--url", url, ...flags]));
const send = (args, input) => waypost(["send", "--url", url, ...args], input).trim();

const me = mesh.identity();
const [ours, theirs] = [mesh.card(me, "JS"), JSON.parse(waypost(["id"]))];
waypost(["contacts", "add", "-"], JSON.stringify(ours, null, 2));
const relay = new Relay(url);
await relay.collect(me);

async function nextMessage() {
  const frame = await relay.next();
  return frame.kind === "mesh-caught-up" ? nextMessage() : frame;
}

async function nextPayload() {
  const message = await nextMessage();
  await relay.ack(message);
  return mesh.open(me, message);
}

const nextEnvelope = async () => JSON.parse((await nextPayload()).content);
const sendEnvelope = (envelope) => relay.send(mesh.seal(me, theirs.boxPK, { type: "group_envelope", content: JSON.stringify(envelope) }));

async function talk(group) {
  for (const content of ["one", "二"]) await relay.send(group.seal(content));
  const heard = inbox().map(({ groupId, payload }) => [groupId, payload.content]);
  assert.deepEqual(heard, [[group.record.id, "one"], [group.record.id, "二"]]);
  for (const content of ["three", "四"]) {
    send(["--group", group.record.name, content]);
    let message = await nextMessage();
    while (message.senderSignPK === ours.signPK) message = await nextMessage();
    assert.equal(group.open(message).content, content);
  }
}

const scenes = {
  async direct() {
    const help = { type: "need_help", content: "助けて \ud83d", urgency: "high", needs: ["water"] };
    const { msgId } = await relay.send(mesh.seal(me, theirs.boxPK, help));
    const [{ payload, senderName }] = inbox("--ack");
    assert.deepEqual([payload, senderName], [{ v: 1, ts: payload.ts, ...help, content: "助けて \ufffd" }, "JS"]);
    assert.equal((await nextPayload()).refMsgId, msgId);

    const largest = "\u0001".repeat(153_600);
    send(["--to", "JS"], largest);
    assert.equal((await nextPayload()).content, largest);
    await relay.send(mesh.seal(me, theirs.boxPK, { content: largest }));
    assert.equal(inbox()[0].payload.content, largest);
    assert.equal(waypost(["export", "left", "--url", url]), "0 exported\n");
  },

  async chunked() {
    const content = "避難経路 ".repeat(200);
    for (const [transport, limit] of Object.entries({ qr: 2048, sms: 1200, ble: 512, lora: 200 })) {
      for (const chunk of mesh.toChunks(mesh.seal(me, theirs.boxPK, { content }), limit).reverse()) await relay.send(chunk);
      assert.deepEqual(inbox().map(({ payload }) => payload.content), [content]);

      const chunks = waypost(["chunk", "-", "--for", transport], waypost(["seal", "--to", "JS", content]));
      assert.ok(chunks.split("\n").every((chunk) => chunk.length <= limit));
      assert.equal(mesh.open(me, mesh.fromChunks(lines(chunks))).content, content);
      for (const chunk of lines(chunks)) await relay.send(chunk);
      assert.equal((await nextPayload()).content, content);
    }
  },

  async groups() {
    const created = mesh.Group.create(me, "第3区", [theirs.fp]);
    await relay.follow(created.record.id);
    await sendEnvelope(created.onboarding());
    inbox();
    created.accept(await nextEnvelope());
    await talk(created);

    waypost(["group", "create", "Zoë's ward", "JS", "--url", url]);
    const joined = mesh.Group.join(me, await nextEnvelope());
    await relay.follow(joined.record.id);
    await sendEnvelope(joined.sync());
    await talk(joined);

    waypost(["group", "add", "Zoë's ward", mesh.card(mesh.identity(), "").fp, "--url", url]);
    assert.ok(joined.accept(await nextEnvelope()));
    await sendEnvelope(joined.sync());
    await talk(joined);
  },

  async carrier() {
    const id = send(["--to", "Rust", "to myself"]);
    const carrier = new Relay(url);
    await carrier.send({ kind: "mesh-link", role: "carrier" });
    const { held } = await carrier.next();
    assert.deepEqual(held, [{ boxPK: theirs.boxPK, key: held[0].key, exp: held[0].exp, hopsLeft: 3 }]);
    await carrier.post({ kind: "mesh-want", keys: [held[0].key] });
    const message = await carrier.next();
    assert.deepEqual([message.msgId, mesh.toBase64(mesh.hash(16, mesh.signedBytes(message)))], [id, held[0].key]);
    assert.equal((await carrier.next()).kind, "mesh-synced");
    assert.equal(inbox().length, 1);
    carrier.close();
  },

  async qr() {
    const scan = ({ data, width, height }) => jsQR(new Uint8ClampedArray(data), width, height, { inversionAttempts: "dontInvert" }).data;
    const scanFile = (path) => JSON.parse(scan(PNG.sync.read(readFileSync(path))));
    const scanTerminal = (text) => {
      const glyphs = text.trimEnd().split("\n").map((line) => [...line]);
      const [width, height] = [glyphs[0].length * 4, glyphs.length * 8];
      const isLight = (x, y) => ["█", y % 8 < 4 ? "▀" : "▄"].includes(glyphs[y >> 3][x >> 2]);
      const data = Array.from({ length: width * height * 4 }, (_, at) => 255 * isLight((at >> 2) % width, Math.floor(at / 4 / width)));
      return JSON.parse(scan({ data, width, height }));
    };
    const card = JSON.parse(waypost(["id", "--name", "佐藤 花子"]));
    assert.deepEqual(scanTerminal(waypost(["id", "--qr", "--png", "card.png"])), card);
    assert.deepEqual(scanFile("card.png"), card);

    const content = "x".repeat(1500);
    waypost(["chunk", "-", "--png", "codes"], waypost(["seal", "--to", "JS", content]));
    assert.equal(mesh.open(me, mesh.fromChunks(readdirSync("codes").map((name) => scanFile(`codes/${name}`)))).content, content);
    const short = waypost(["chunk", "-", "--qr"], waypost(["seal", "--to", "JS", "hi"]));
    assert.equal(mesh.open(me, mesh.fromChunks([scanTerminal(short)])).content, "hi");
  },

  async backup() {
    const backup = JSON.parse(waypost(["backup", "--kdf", "pbkdf2"]));
    const [salt, nonce, ciphertext] = [backup.salt, backup.nonce, backup.ciphertext].map(mesh.fromBase64);
    const key = pbkdf2Sync(env.WAYPOST_PASSWORD, salt, 600_000, 32, "sha256");
    const keys = JSON.parse(Buffer.from(nacl.secretbox.open(ciphertext, nonce, key)).toString());
    const secrets = Buffer.concat([mesh.fromBase64(keys.signSK).subarray(0, 32), mesh.fromBase64(keys.boxSK)]);
    assert.deepEqual(mesh.card(mesh.identity(secrets), "Rust"), theirs);
  },

  async example() {
    const script = fileURLToPath(new URL("../../../../../actors/lifeline/examples/js/chat.mjs", import.meta.url));
    const chat = (...args) => execFileSync("node", [script, url, "js.key", ...args], { encoding: "utf8" });
    writeFileSync("card.json", waypost(["id"]));
    waypost(["contacts", "add", "-"], chat("card.json", "Hello from JavaScript"));
    assert.equal(inbox()[0].payload.content, "Hello from JavaScript");
    send(["--to", "JavaScript", "Hello from Rust"]);
    assert.equal(lines(chat())[1].payload.content, "Hello from Rust");
    assert.equal(lines(chat()).length, 1);
  },
};

await scenes[scene]();
relay.close();
