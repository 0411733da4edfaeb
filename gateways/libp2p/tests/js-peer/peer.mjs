// A Wolfpack device on js-libp2p that shares no code with Waypost, and speaks one dialect only.
//
//   node peer.mjs ADDRESS spec|reference CODE
//
// The node at ADDRESS must hold one event, PrefSet "from.rust", and accept the pairing with CODE.

import assert from 'node:assert/strict';
import { createPublicKey, diffieHellman, generateKeyPairSync, randomBytes, randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';

import { noise } from '@chainsafe/libp2p-noise';
import { yamux } from '@chainsafe/libp2p-yamux';
import { identify } from '@libp2p/identify';
import { tcp } from '@libp2p/tcp';
import { multiaddr } from '@multiformats/multiaddr';
import { gcm } from '@noble/ciphers/aes';
import { xchacha20poly1305 } from '@noble/ciphers/chacha';
import { createLibp2p } from 'libp2p';

// js-libp2p's queues use this, and Node has it only from version 22.
Promise.withResolvers ??= () => {
  const settle = {};
  const promise = new Promise((resolve, reject) => Object.assign(settle, { resolve, reject }));
  return { promise, ...settle };
};

const PROTOCOL = '/wolfpack/sync/1.0.0';
const DEVICE = 'js-device';
const CIPHERS = { 1: { make: gcm, nonceBytes: 12 }, 2: { make: xchacha20poly1305, nonceBytes: 24 } };
const [address, dialectName, code] = process.argv.slice(2);

const base64 = (bytes) => Buffer.from(bytes).toString('base64');
const dialect = {
  spec: {
    wrap: (type, fields) => ({ type, ...fields }),
    unwrap: (json) => (json.type === undefined ? undefined : json),
    pack: ({ cipher, key, nonce, body }) => ({
      version: 2,
      cipher,
      public_key: base64(key),
      nonce: base64(nonce),
      ciphertext: base64(body.subarray(0, -16)),
      tag: base64(body.subarray(-16)),
    }),
    unpack(event) {
      const [key, nonce, text, tag] = ['public_key', 'nonce', 'ciphertext', 'tag'].map((field) =>
        Buffer.from(event[field], 'base64'),
      );
      assert.deepEqual([event.version, tag.length], [2, 16]);
      return { cipher: event.cipher, key, nonce, body: Buffer.concat([text, tag]) };
    },
  },
  reference: {
    wrap: (type, fields) => (fields ? { [type]: fields } : type),
    unwrap(json) {
      if (typeof json === 'string') return { type: json };
      const [[type, fields]] = Object.entries(json);
      return json.type === undefined ? { type, ...fields } : undefined;
    },
    pack: ({ cipher, key, nonce, body, counter }) => ({
      id: randomUUID(),
      device_id: DEVICE,
      counter,
      ciphertext: [...body],
      public_key: [...key],
      cipher,
      nonce: [...nonce],
    }),
    unpack(event) {
      assert.ok(event.id && event.device_id && event.counter >= 1 && Array.isArray(event.ciphertext));
      const [key, nonce, body] = [event.public_key, event.nonce, event.ciphertext].map((list) => Buffer.from(list));
      return { cipher: event.cipher, key, nonce, body };
    },
  },
}[dialectName];

const keys = generateKeyPairSync('x25519');
const ownKey = Buffer.from(keys.publicKey.export({ format: 'jwk' }).x, 'base64url');
let secret = randomBytes(32);

function agree(key) {
  const publicKey = createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'X25519', x: key.toString('base64url') } });
  return diffieHellman({ privateKey: keys.privateKey, publicKey });
}

function envelope(counter, type, data) {
  const stamp = { id: randomUUID(), timestamp: new Date().toISOString(), device: DEVICE };
  return { ...stamp, clock: { [DEVICE]: counter }, event: { type, data } };
}

function seal(cipher, plaintext, damage = 0) {
  const nonce = randomBytes(CIPHERS[cipher].nonceBytes);
  const body = CIPHERS[cipher].make(secret, nonce).encrypt(Buffer.from(JSON.stringify(plaintext)));
  body[body.length - 1] ^= damage;
  return dialect.pack({ cipher, key: ownKey, nonce, body, counter: 1 });
}

function open(event) {
  const { cipher, key, nonce, body } = dialect.unpack(event);
  return JSON.parse(Buffer.from(CIPHERS[cipher].make(agree(key), nonce).decrypt(body)));
}

async function readAll(stream) {
  const chunks = [];
  for await (const chunk of stream.source) chunks.push(chunk.subarray());
  return JSON.parse(Buffer.concat(chunks));
}

const writeAll = (stream, type, fields) => stream.sink([Buffer.from(JSON.stringify(dialect.wrap(type, fields)))]);

const offered = envelope(1, 'PrefSet', { key: 'js.pulled', value: true });
const pushedToUs = [];

async function answer({ stream }) {
  const request = dialect.unwrap(await readAll(stream));
  if (request?.type === 'GetClock') {
    await writeAll(stream, 'Clock', { clock: { [DEVICE]: 1 }, device_id: DEVICE, device_name: 'JavaScript' });
  } else if (request?.type === 'GetEvents') {
    await writeAll(stream, 'Events', { events: request.clock[DEVICE] ? [] : [seal(1, [offered])] });
  } else if (request?.type === 'PushEvents') {
    pushedToUs.push(...request.events.flatMap(open));
    await writeAll(stream, 'Ack', { count: request.events.length });
  } else {
    await stream.close();
  }
}

/** Connects under a fresh peer id, as the original daemon does at every start. */
async function connect() {
  const node = await createLibp2p({
    transports: [tcp()],
    connectionEncrypters: [noise()],
    streamMuxers: [yamux()],
    services: { identify: identify({ runOnConnectionOpen: false }) },
    connectionMonitor: { enabled: false },
  });
  await node.handle(PROTOCOL, (incoming) => answer(incoming).catch((error) => incoming.stream.abort(error)));
  const connection = await node.dial(multiaddr(address), { signal: AbortSignal.timeout(60_000) });
  async function ask(type, fields) {
    const stream = await connection.newStream(PROTOCOL);
    await writeAll(stream, type, fields);
    const response = dialect.unwrap(await readAll(stream));
    assert.ok(response, `${type} was answered in the other dialect`);
    return response;
  }
  return { node, connection, ask };
}

async function until(what, condition) {
  for (const deadline = Date.now() + 60_000; !(await condition()); await sleep(50)) {
    assert.ok(Date.now() < deadline, `never saw that ${what}`);
  }
}

const fromRust = { type: 'PrefSet', data: { key: 'from.rust', value: 'héllo' } };
const tab = { url: 'https://example.org/js', title: null, from_device: DEVICE };
const notPaired = { type: 'Error', message: 'not paired' };

const { node, connection, ask } = await connect();
const identity = await node.services.identify.identify(connection, { signal: AbortSignal.timeout(60_000) });
assert.equal(identity.protocolVersion, '/wolfpack/id/1.0.0');
assert.ok(identity.protocols.includes(PROTOCOL));

const clock = await ask('GetClock');
assert.deepEqual([clock.type, clock.clock], ['Clock', { [clock.device_id]: 1 }]);
assert.deepEqual(await ask('GetEvents', { clock: {} }), { type: 'Events', events: [] });
assert.deepEqual(await ask('PushEvents', { events: [seal(1, [offered])] }), notPaired);
assert.deepEqual(await ask('SendTab', tab), notPaired);
assert.equal((await ask('Dance', { steps: 2 })).type, 'Error');

const joiner = { device_id: DEVICE, device_name: 'JavaScript', public_key: ownKey.toString('hex') };
const refusal = { type: 'PairingResult', status: 'invalid_code', device_id: null, device_name: null, public_key: null };
assert.deepEqual(await ask('JoinPairing', { code: '000000', ...joiner }), refusal);
const paired = await ask('JoinPairing', { code, ...joiner });
assert.deepEqual([paired.status, paired.device_id], ['accepted', clock.device_id]);
secret = agree(Buffer.from(paired.public_key, 'hex'));

await until('the node pushed its event', () => pushedToUs.length > 0);
assert.deepEqual(pushedToUs[0].event, fromRust);
await until('the node pulled our event', async () => (await ask('GetClock')).clock[DEVICE] === 1);

const inArray = [envelope(2, 'PrefSet', { key: 'js.aes', value: 1 })];
const unknown = { ...envelope(3, 'BookmarkAdded', { depth: [1, { of: 2.5 }] }), extra: 'kept' };
const alone = envelope(4, 'PrefSet', { key: 'js.xchacha', value: 2 });
const events = [seal(1, inArray), seal(2, [unknown]), seal(2, alone)];
assert.deepEqual(await ask('PushEvents', { events }), { type: 'Ack', count: 3 });
const forged = await ask('PushEvents', { events: [seal(2, envelope(5, 'PrefRemoved', { key: 'js.aes' }), 1)] });
assert.match(forged.message, /authentication failed/);
assert.deepEqual(await ask('SendTab', tab), { type: 'TabReceived' });
await node.stop();

const restarted = await connect();
const page = await restarted.ask('GetEvents', { clock: { [DEVICE]: 2, [clock.device_id]: 1 } });
assert.deepEqual(page.events.flatMap(open), [unknown, alone]);
assert.deepEqual(await restarted.ask('SendTab', tab), notPaired);
await restarted.node.stop();
