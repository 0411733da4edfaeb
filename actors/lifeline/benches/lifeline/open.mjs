// Prints how many microseconds tweetnacl-js takes to parse, verify and decrypt a message.
//   node open.mjs MESSAGES_FILE, whose recipient's 64 secret bytes are all 7.
import { readFileSync } from "node:fs";

import { identity, open } from "../../examples/js/lifeline.mjs";

const WARM_UP = 100;
const me = identity(new Uint8Array(64).fill(7));
const messages = readFileSync(process.argv[2], "utf8").split("\n");
for (const text of messages.slice(0, WARM_UP)) open(me, JSON.parse(text));
const started = performance.now();
for (const text of messages.slice(WARM_UP)) open(me, JSON.parse(text));
console.log(((performance.now() - started) * 1000) / (messages.length - WARM_UP));
