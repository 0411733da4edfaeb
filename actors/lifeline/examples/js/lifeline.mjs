// Lifeline Mesh messages, chunks and groups on TweetNaCl. relay.mjs carries them; chat.mjs uses both.
// It keeps no contacts and no replay records: an application must add those.
import { Buffer } from "node:buffer";

import nacl from "tweetnacl";

/** @typedef {Record<string, any>} Json */
/** @typedef {{ sign: nacl.SignKeyPair, box: nacl.BoxKeyPair }} Identity */
/** @typedef {{ version: number, chainKey: string }} Chain */

const WEEK_MS = 7 * 24 * 60 * 60 * 1000;
const SYNC = "lifeline-sender-state-sync-v1";
const ONBOARDING = "lifeline-group-onboarding-v1";

/** @param {Uint8Array} bytes */
export const toBase64 = (bytes) => Buffer.from(bytes).toString("base64");
/** @param {string} text */
export const fromBase64 = (text) => Buffer.from(text, "base64");
/** @param {(Uint8Array | string)[]} parts */
const join = (parts) => Buffer.concat(parts.map((part) => (typeof part === "string" ? Buffer.from(part) : part)));
/** The first `length` bytes of SHA-512. @param {number} length @param {(Uint8Array | string)[]} parts */
export const hash = (length, ...parts) => nacl.hash(join(parts)).slice(0, length);
/** @param {string} signPK */
export const fingerprint = (signPK) => toBase64(hash(16, fromBase64(signPK)));
/** @param {Json} message */
export const messageId = (message) => toBase64(hash(32, fromBase64(message.ciphertext)));

/** @param {unknown} holds @param {string} reason @returns {asserts holds} */
function check(holds, reason) {
  if (!holds) throw new Error(reason);
}

/** Keys from 64 secret bytes. @returns {Identity} */
export function identity(secret = nacl.randomBytes(64)) {
  return {
    sign: nacl.sign.keyPair.fromSeed(secret.subarray(0, 32)),
    box: nacl.box.keyPair.fromSecretKey(secret.subarray(32)),
  };
}

/** @param {Identity} me @param {string} name */
export function card(me, name) {
  const signPK = toBase64(me.sign.publicKey);
  return { v: 1, kind: "dmesh-id", name, fp: fingerprint(signPK), signPK, boxPK: toBase64(me.box.publicKey) };
}

/** What the signature of a direct or group message covers. @param {Json} message */
export function signedBytes(message) {
  const [nonce, ciphertext] = [message.nonce, message.ciphertext].map(fromBase64);
  if (message.kind === "dmesh-group-msg") {
    return join(["DMESH_GROUP_V1", message.groupId, Uint8Array.of(message.senderKeyVersion % 256), nonce, ciphertext]);
  }
  const numbers = Buffer.alloc(12);
  numbers.writeBigUInt64BE(BigInt(message.ts));
  numbers.writeUInt32BE(ciphertext.length, 8);
  const keys = [message.senderSignPK, message.senderBoxPK, message.recipientBoxPK, message.ephPK].map(fromBase64);
  return join(["DMESH_MSG_V1", ...keys, nonce, numbers, ciphertext]);
}

/** @param {Identity} me @param {Uint8Array} bytes */
const sign = (me, bytes) => toBase64(nacl.sign.detached(bytes, me.sign.secretKey));

/** @param {Uint8Array} bytes @param {string} signature @param {string} signPK */
function verify(bytes, signature, signPK) {
  check(nacl.sign.detached.verify(bytes, fromBase64(signature), fromBase64(signPK)), "bad-signature");
}

/** @param {Uint8Array | null} plaintext @returns {Json} */
function payloadOf(plaintext) {
  check(plaintext, "decrypt-failed");
  return JSON.parse(Buffer.from(plaintext).toString());
}

/** @param {Identity} me @param {string} recipientBoxPK @param {Json} payload @returns {Json} */
export function seal(me, recipientBoxPK, payload) {
  const [ts, ephemeral, nonce] = [Date.now(), nacl.box.keyPair(), nacl.randomBytes(24)];
  const plaintext = Buffer.from(JSON.stringify({ v: 1, ts, type: "text", ...payload }));
  const ciphertext = nacl.box(plaintext, nonce, fromBase64(recipientBoxPK), ephemeral.secretKey);
  const message = {
    v: 1,
    kind: "dmesh-msg",
    msgId: toBase64(hash(32, ciphertext)),
    ts,
    exp: ts + WEEK_MS,
    senderSignPK: toBase64(me.sign.publicKey),
    senderBoxPK: toBase64(me.box.publicKey),
    recipientBoxPK,
    ephPK: toBase64(ephemeral.publicKey),
    nonce: toBase64(nonce),
    ciphertext: toBase64(ciphertext),
  };
  return { ...message, signature: sign(me, signedBytes(message)) };
}

/** @param {Identity} me @param {Json} message */
export function open(me, message) {
  check(message.v === 1 && message.kind === "dmesh-msg", "bad-format");
  check(Date.now() <= (message.exp ?? message.ts + WEEK_MS), "expired");
  check(message.msgId === undefined || message.msgId === messageId(message), "msgid-mismatch");
  check(message.recipientBoxPK === toBase64(me.box.publicKey), "wrong-recipient");
  verify(signedBytes(message), message.signature, message.senderSignPK);
  const [ciphertext, nonce, ephemeral] = [message.ciphertext, message.nonce, message.ephPK].map(fromBase64);
  return payloadOf(nacl.box.open(ciphertext, nonce, ephemeral, me.box.secretKey));
}

/** Chunks whose JSON is at most `limit` bytes. @param {Json} message @param {number} limit @returns {Json[]} */
export function toChunks(message, limit) {
  const [bytes, msgId] = [Buffer.from(JSON.stringify(message)), messageId(message)];
  const slice = 3 * Math.floor((limit - 119) / 4); // Leaves room for five-digit counters.
  const total = Math.ceil(bytes.length / slice);
  return Array.from({ length: total }, (_, seq) => {
    const data = toBase64(bytes.subarray(seq * slice, (seq + 1) * slice));
    return { v: 1, kind: "dmesh-chunk", msgId, seq, total, data };
  });
}

/** @param {Json[]} chunks @returns {Json} */
export function fromChunks(chunks) {
  const parts = new Map(chunks.map((chunk) => [chunk.seq, fromBase64(chunk.data)]));
  check(parts.size === chunks[0].total, "incomplete");
  const message = payloadOf(join([...parts].sort(([a], [b]) => a - b).map(([, data]) => data)));
  check(messageId(message) === chunks[0].msgId, "msgid-mismatch");
  return message;
}

/** What an envelope's signature covers: compact JSON with sorted keys. @param {Json} envelope */
function envelopeBytes({ exportedAt, exportedBySignPK, payload, payloadType, payloadVersion }) {
  const domain = "DMESH_GROUP_PAYLOAD_ENVELOPE_V1";
  /** @type {(key: string, value: any) => unknown} */
  const sorted = (_, value) =>
    value?.constructor === Object ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) : value;
  return Buffer.from(JSON.stringify({ domain, exportedAt, exportedBySignPK, payload, payloadType, payloadVersion }, sorted));
}

/** @param {number} version @returns {Chain} */
const freshChain = (version) => ({ version, chainKey: toBase64(nacl.randomBytes(32)) });
/** @param {Chain} chain @returns {Chain} */
const step = (chain) => ({ version: chain.version + 1, chainKey: toBase64(hash(32, fromBase64(chain.chainKey))) });
/** @param {Chain} chain */
const messageKey = (chain) => hash(32, fromBase64(chain.chainKey), "DMESH_GROUP_MSG_KEY");

/** One member's view of a group. */
export class Group {
  /** @type {Map<string, Chain>} The other members' chains, by signing key. */
  senders = new Map();

  /** @param {Identity} me @param {Json} record */
  constructor(me, record) {
    this.me = me;
    this.signPK = toBase64(me.sign.publicKey);
    this.record = record;
    this.own = freshChain(record.senderKey.version + 1);
  }

  /** @param {Identity} me @param {string} name @param {string[]} others Their fingerprints. */
  static create(me, name, others) {
    const [id, createdBy] = [toBase64(nacl.randomBytes(16)), card(me, "").fp];
    const members = [createdBy, ...others];
    return new Group(me, { id, name, createdAt: Date.now(), createdBy, members, senderKey: freshChain(1) });
  }

  /** Joins by an onboarding envelope. Send `sync()` to the other members next. @param {Identity} me @param {Json} envelope */
  static join(me, envelope) {
    const group = new Group(me, envelope.payload.group);
    group.accept(envelope);
    return group;
  }

  /** Takes a member's envelope. If it returns true the members have changed: send them `sync()`. @param {Json} envelope */
  accept(envelope) {
    const { payload, exportedBySignPK: signer } = envelope;
    verify(envelopeBytes(envelope), envelope.signature, signer);
    check((payload.groupId ?? payload.group.id) === this.record.id, "unknown-group");
    check(this.record.members.includes(fingerprint(signer)), "not-member");
    for (const { senderSignPK, senderKeyState } of payload.senderStates ?? [payload]) {
      const known = this.senders.get(senderSignPK);
      const newer = known && senderSignPK === signer && senderKeyState.version > known.version;
      if (!known || newer) this.senders.set(senderSignPK, senderKeyState);
    }
    if (payload.type === SYNC || `${[...payload.group.members].sort()}` === `${[...this.record.members].sort()}`) return false;
    this.record = payload.group;
    this.own = freshChain(this.own.version + 1);
    return true;
  }

  onboarding() {
    const senderStates = [{ senderSignPK: this.signPK, senderKeyState: this.own }];
    return this.#envelope({ type: ONBOARDING, group: this.record, senderStates });
  }

  sync() {
    return this.#envelope({ type: SYNC, groupId: this.record.id, senderSignPK: this.signPK, senderKeyState: this.own });
  }

  /** @param {string} content @returns {Json} */
  seal(content) {
    const [ts, nonce] = [Date.now(), nacl.randomBytes(24)];
    const plaintext = Buffer.from(JSON.stringify({ v: 1, ts, content }));
    const message = {
      v: 1,
      kind: "dmesh-group-msg",
      groupId: this.record.id,
      ts,
      senderSignPK: this.signPK,
      senderKeyVersion: this.own.version,
      nonce: toBase64(nonce),
      ciphertext: toBase64(nacl.secretbox(plaintext, nonce, messageKey(this.own))),
    };
    this.own = step(this.own);
    return { ...message, signature: sign(this.me, signedBytes(message)) };
  }

  /** @param {Json} message */
  open(message) {
    verify(signedBytes(message), message.signature, message.senderSignPK);
    check(this.record.members.includes(fingerprint(message.senderSignPK)), "not-member");
    const chain = this.senders.get(message.senderSignPK);
    check(chain && chain.version === message.senderKeyVersion, "version-mismatch");
    const payload = payloadOf(nacl.secretbox.open(fromBase64(message.ciphertext), fromBase64(message.nonce), messageKey(chain)));
    this.senders.set(message.senderSignPK, step(chain));
    return payload;
  }

  /** @param {Json} content @returns {Json} */
  #envelope(content) {
    const exportedAt = Date.now();
    const envelope = {
      type: "lifeline-signed-envelope-v1",
      payloadType: content.type,
      payloadVersion: 1,
      exportedAt,
      exportedBySignPK: this.signPK,
      payload: { ...content, exportedAt },
    };
    return { ...envelope, signature: sign(this.me, envelopeBytes(envelope)) };
  }
}
