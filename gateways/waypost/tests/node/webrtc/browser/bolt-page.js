// A Bolt peer that behaves as the LocalBolt web app does, strictness included. It shares no code with Waypost.
/* global nacl, loopbackCandidate, until */

const CHUNK_BYTES = 65536;
const CAPABILITIES = ['bolt.file-hash', 'bolt.profile-envelope-v1', 'bolt.transfer-ratchet-v1'];
const utf8 = { encode: (text) => new TextEncoder().encode(text), decode: (bytes) => new TextDecoder().decode(bytes) };
const sha256 = async (bytes) => new Uint8Array(await crypto.subtle.digest('SHA-256', bytes));
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

class Violation extends Error {}

window.BoltApp = class {
  identity = nacl.box.keyPair();
  pins = new Map();
  peers = [];
  /** Verified files, and the codes of errors that we sent and got. */
  files = [];
  errorsSent = [];
  errorsReceived = [];
  state = 'idle';

  /**
   * With `hidesAddress`, candidates carry a `.local` name, as a browser's do by default.
   * The page offers the app's ratchet without implementing it, so two pages must not both offer it.
   */
  async register(url, code, { hidesAddress = true, objects = false, offersRatchet = true } = {}) {
    Object.assign(this, { code, hidesAddress, objects, socket: new WebSocket(url) });
    this.capabilities = offersRatchet ? CAPABILITIES : CAPABILITIES.slice(0, -1);
    const peer = { peer_code: code, device_name: 'Chromium', device_type: 'laptop' };
    this.socket.onopen = () => this.socket.send(JSON.stringify({ type: 'register', ...peer }));
    let inOrder = Promise.resolve();
    this.socket.onmessage = ({ data }) => {
      const message = JSON.parse(data);
      if (message.type === 'peers') this.isRegistered = true;
      if (message.type === 'signal') inOrder = inOrder.then(() => this.handleSignal(message.payload));
    };
    await until(() => this.isRegistered);
  }

  signal(type, data) {
    const payload = { type, data, from: this.code, to: this.remote };
    this.socket.send(JSON.stringify({ type: 'signal', to: this.remote, payload }));
  }

  request(remote) {
    this.remote = remote;
    this.signal('connection_request', { deviceName: 'Chromium', deviceType: 'laptop' });
  }

  async handleSignal({ type, data, from, to }) {
    if (to !== this.code) return;
    if (['wsUrl', 'wtUrl', 'certHash'].some((name) => name in data)) throw new Error('asked for a desktop transport');
    if (type === 'connection_request') {
      this.remote = from;
      this.signal('connection_accepted', {});
    } else if (type === 'connection_accepted') {
      this.begin();
      this.attach(this.connection.createDataChannel('fileTransfer', { ordered: true }));
      await this.describe('offer');
    } else if (type === 'offer' || type === 'answer') {
      if (type === 'offer') this.begin();
      if (/ typ (?!host)/.test(data[type].sdp)) throw new Error('a candidate is not a host');
      this.theirKey = Uint8Array.fromBase64(data.publicKey);
      this.sharedKey = nacl.box.before(this.theirKey, this.ephemeral.secretKey);
      await this.connection.setRemoteDescription(data[type]);
      if (type === 'offer') await this.describe('answer');
    } else if (type === 'ice-candidate') {
      await this.connection.addIceCandidate(data);
    }
  }

  begin() {
    Object.assign(this, { state: 'connecting', ephemeral: nacl.box.keyPair(), incoming: new Map(), isPaused: false });
    this.connection = new RTCPeerConnection();
    this.connection.ondatachannel = ({ channel }) => this.attach(channel);
    this.connection.onicecandidate = ({ candidate }) => {
      const shown = loopbackCandidate(candidate, this.hidesAddress);
      if (shown) this.signal('ice-candidate', shown);
    };
  }

  async describe(type) {
    const description = await (type === 'offer' ? this.connection.createOffer() : this.connection.createAnswer());
    const publicKey = this.ephemeral.publicKey.toBase64();
    this.signal(type, { [type]: { type, sdp: description.sdp }, publicKey, peerCode: this.code });
    await this.connection.setLocalDescription(description);
  }

  attach(channel) {
    if (channel.label !== 'fileTransfer' || !channel.ordered) throw new Error('the wrong kind of channel');
    this.channel = channel;
    channel.bufferedAmountLowThreshold = 1 << 20;
    const isCurrent = () => this.channel === channel;
    channel.onclose = () => isCurrent() && (this.state = 'closed');
    channel.onmessage = ({ data }) => this.handleFrame(data).catch((error) => this.fail(error));
    channel.onopen = () => {
      const hello = { type: 'hello', version: 1, identityPublicKey: this.identity.publicKey.toBase64(), capabilities: this.capabilities };
      channel.send(JSON.stringify({ type: 'hello', payload: this.seal(utf8.encode(JSON.stringify(hello))) }));
      setTimeout(() => isCurrent() && this.state === 'connecting' && this.hangUp(), 5000);
    };
  }

  seal(bytes) {
    const nonce = nacl.randomBytes(24);
    const sealed = new Uint8Array(40 + bytes.length);
    sealed.set(nonce);
    sealed.set(nacl.box.after(bytes, nonce, this.sharedKey), 24);
    return sealed.toBase64();
  }

  open(text, code) {
    const sealed = Uint8Array.fromBase64(text);
    const opened = nacl.box.open.after(sealed.subarray(24), sealed.subarray(0, 24), this.sharedKey);
    if (!opened) throw new Violation(code);
    return opened;
  }

  send(inner) {
    const payload = this.seal(utf8.encode(JSON.stringify(inner)));
    this.channel.send(JSON.stringify({ type: 'profile-envelope', version: 1, encoding: 'base64', payload }));
  }

  async handleFrame(text) {
    const frame = JSON.parse(text);
    if (frame.type === 'hello') return this.handleHello(frame);
    if (this.state !== 'ready') throw new Violation('INVALID_STATE');
    if (frame.type !== 'profile-envelope') throw new Violation('ENVELOPE_REQUIRED');
    if (frame.version !== 1 || frame.encoding !== 'base64') throw new Violation('ENVELOPE_INVALID');
    const inner = JSON.parse(utf8.decode(this.open(frame.payload, 'ENVELOPE_DECRYPT_FAIL')));
    if (inner.type === 'error') {
      this.errorsReceived.push(inner.code);
      return this.hangUp();
    }
    if (inner.type === 'file-chunk') return this.handleChunk(inner);
    if (!['pause', 'resume', 'cancel'].includes(inner.type)) throw new Violation('UNKNOWN_MESSAGE_TYPE');
    if (!inner.transferId) throw new Violation('INVALID_MESSAGE');
    this.isPaused = inner.type === 'pause';
  }

  async handleHello({ payload }) {
    if (this.state !== 'connecting') throw new Violation('DUPLICATE_HELLO');
    this.state = 'digesting';
    const hello = JSON.parse(utf8.decode(this.open(payload, 'HELLO_DECRYPT_FAIL')));
    if (hello.type !== 'hello' || hello.version !== 1 || !hello.identityPublicKey) throw new Violation('HELLO_SCHEMA_ERROR');
    if (!hello.capabilities.includes('bolt.profile-envelope-v1')) throw new Violation('PROTOCOL_VIOLATION');
    if (hello.capabilities.includes('bolt.transfer-ratchet-v1')) throw new Violation('RATCHET_STATE_ERROR');
    if (!this.pins.has(this.remote)) this.pins.set(this.remote, hello.identityPublicKey);
    if (this.pins.get(this.remote) !== hello.identityPublicKey) throw new Violation('KEY_MISMATCH');
    const sorted = (...keys) => keys.map((key) => key.toHex()).sort().join('');
    const identities = sorted(this.identity.publicKey, Uint8Array.fromBase64(hello.identityPublicKey));
    const digest = await sha256(Uint8Array.fromHex(identities + sorted(this.ephemeral.publicKey, this.theirKey)));
    // The app looks its pins up in IndexedDB here, and is not ready until it has.
    await sleep(30);
    this.sas = digest.toHex().slice(0, 6).toUpperCase();
    if (this.state === 'digesting') this.state = 'ready';
  }

  async handleChunk({ filename, chunk, chunkIndex, totalChunks, fileSize, transferId, fileHash }) {
    if (!filename) throw new Violation('INVALID_MESSAGE');
    if (!fileSize || !/^[0-9a-f]{32}$/.test(transferId)) return;
    if (!this.incoming.has(transferId)) this.incoming.set(transferId, { fileHash, parts: [], count: 0 });
    const file = this.incoming.get(transferId);
    if (file.parts[chunkIndex] || !(chunkIndex < totalChunks)) return;
    file.parts[chunkIndex] = this.open(chunk, 'ENCRYPTION_FAILED');
    if (++file.count < totalChunks) return;
    this.incoming.delete(transferId);
    const hash = (await sha256(await new Blob(file.parts).arrayBuffer())).toHex();
    if (hash !== file.fileHash || this.objects) throw new Violation('INTEGRITY_FAILED');
    this.files.push({ filename, fileSize, hash });
  }

  /** Sends random bytes and returns their hash. `statedHash` and `chunkLimit` make it misbehave. */
  async sendFile(filename, fileSize, { statedHash, chunkLimit = Infinity } = {}) {
    const bytes = new Uint8Array(fileSize);
    for (let at = 0; at < fileSize; at += CHUNK_BYTES) crypto.getRandomValues(bytes.subarray(at, at + CHUNK_BYTES));
    this.sendingSince = Date.now();
    const hash = (await sha256(bytes)).toHex();
    const [transferId, totalChunks] = [nacl.randomBytes(16).toHex(), Math.ceil(fileSize / CHUNK_BYTES)];
    for (let chunkIndex = 0; chunkIndex < Math.min(totalChunks, chunkLimit); chunkIndex++) {
      if (this.isPaused) await until(() => !this.isPaused);
      if (this.channel.bufferedAmount > 2 << 20) {
        await new Promise((resolve) => (this.channel.onbufferedamountlow = resolve));
      }
      const chunk = this.seal(bytes.subarray(chunkIndex * CHUNK_BYTES, (chunkIndex + 1) * CHUNK_BYTES));
      const first = chunkIndex === 0 ? { fileHash: statedHash ?? hash } : {};
      this.send({ type: 'file-chunk', filename, chunk, chunkIndex, totalChunks, fileSize, transferId, ...first });
    }
    return hash;
  }

  async fail(error) {
    const code = error instanceof Violation ? error.message : 'PROTOCOL_VIOLATION';
    const message = { type: 'error', code, message: 'from the test page' };
    this.errorsSent.push(code);
    if (this.channel.readyState !== 'open') return;
    if (this.state === 'ready') this.send(message);
    else this.channel.send(JSON.stringify(message));
    this.hangUp();
  }

  /** What is queued leaves first. */
  hangUp() {
    this.state = 'closed';
    this.channel.close();
  }
};
