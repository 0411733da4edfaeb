// Prints this identity's card, sends a message if asked to, and prints the messages that are waiting.
//   node chat.mjs URL KEY_FILE [CARD_FILE TEXT]
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { argv, exit, stderr, stdout } from "node:process";

import nacl from "tweetnacl";

import { card, fingerprint, identity, open, seal } from "./lifeline.mjs";
import { Relay } from "./relay.mjs";

const [url, keyFile, cardFile, content] = argv.slice(2);
if (!keyFile || (cardFile && content === undefined)) {
  stderr.write("usage: node chat.mjs URL KEY_FILE [CARD_FILE TEXT]\n");
  exit(2);
}
if (!existsSync(keyFile)) writeFileSync(keyFile, nacl.randomBytes(64), { mode: 0o600 });
const me = identity(readFileSync(keyFile));
stdout.write(`${JSON.stringify(card(me, "JavaScript"))}\n`);

const relay = new Relay(url);
if (cardFile) await relay.send(seal(me, JSON.parse(readFileSync(cardFile, "utf8")).boxPK, { content }));

await relay.collect(me);
for (let message = await relay.next(); message.kind !== "mesh-caught-up"; message = await relay.next()) {
  try {
    stdout.write(`${JSON.stringify({ from: fingerprint(message.senderSignPK), payload: open(me, message) })}\n`);
  } catch (error) {
    stderr.write(`refused: ${error}\n`);
  }
  await relay.ack(message);
}
relay.close();
