// A peer of an OpenFile mesh, written from the transport specification. It shares no code with Waypost.
/* global loopbackCandidate, until */

const canonical = (value) =>
  JSON.stringify(value, (_, member) =>
    member?.constructor === Object ? Object.fromEntries(Object.entries(member).sort(([a], [b]) => (a < b ? -1 : 1))) : member,
  );

window.MeshPeer = class {
  connections = new Map();
  channels = new Map();
  ops = [];
  welcomes = [];
  /** Messages that were not canonical, or had no id. */
  faults = [];

  async join(url, sessionId, publicKey) {
    Object.assign(this, { sessionId, publicKey, socket: new WebSocket(url) });
    this.socket.onopen = () => this.socket.send(canonical({ type: 'hello', publicKey, sessionId }));
    let inOrder = Promise.resolve();
    this.socket.onmessage = ({ data }) => (inOrder = inOrder.then(() => this.handleSignal(JSON.parse(data))));
    await until(() => this.isWelcomed);
  }

  signal(type, toPeer, members) {
    this.socket.send(canonical({ type, fromPeer: this.publicKey, toPeer, ...members }));
  }

  async handleSignal({ type, peers, fromPeer, sdp }) {
    if (type === 'welcome') {
      for (const { publicKey } of peers) {
        const connection = this.connect(publicKey);
        this.attach(publicKey, connection.createDataChannel('openfile', { protocol: 'openfile-v1' }), true);
        await this.describe(publicKey, await connection.createOffer());
      }
      this.isWelcomed = true;
    } else if (type === 'offer') {
      const connection = this.connect(fromPeer);
      await connection.setRemoteDescription({ type, sdp });
      await this.describe(fromPeer, await connection.createAnswer());
    } else if (type === 'answer') {
      await this.connections.get(fromPeer).setRemoteDescription({ type, sdp });
    }
  }

  async describe(peer, description) {
    this.signal(description.type, peer, { sdp: description.sdp });
    await this.connections.get(peer).setLocalDescription(description);
  }

  connect(peer) {
    const connection = new RTCPeerConnection();
    connection.ondatachannel = ({ channel }) => this.attach(peer, channel, false);
    connection.onicecandidate = ({ candidate }) => {
      const shown = loopbackCandidate(candidate, true);
      if (shown) this.signal('ice', peer, { candidate: shown });
    };
    this.connections.set(peer, connection);
    return connection;
  }

  attach(peer, channel, isCaller) {
    if (channel.label !== 'openfile' || channel.protocol !== 'openfile-v1' || !channel.ordered) this.faults.push('channel');
    const { publicKey, sessionId } = this;
    const send = (message) => channel.send(canonical({ messageId: crypto.randomUUID(), ...message }));
    channel.onopen = () => {
      this.channels.set(peer, send);
      if (isCaller) send({ type: 'hello', publicKey, sessionId, protocolVersion: 1 });
    };
    channel.onclose = () => this.channels.delete(peer);
    channel.onmessage = ({ data }) => {
      const message = JSON.parse(data);
      if (canonical(message) !== data || !message.messageId) this.faults.push(data);
      const inReplyTo = message.messageId;
      if (message.type === 'op') this.ops.push(message.op);
      if (message.type === 'welcome') this.welcomes.push(message);
      if (message.type === 'snapshot-response') this.ops.push(...message.tail);
      if (message.type === 'snapshot-request') send({ type: 'snapshot-response', inReplyTo, error: 'refused' });
      if (message.type === 'hello') {
        send({ type: 'welcome', inReplyTo, sessionMeta: null, currentPeers: [], watermark: 0, protocolVersion: 1 });
      }
    };
  }

  broadcast(op) {
    for (const send of this.channels.values()) send({ type: 'op', op });
  }

  requestSnapshot(peer) {
    this.channels.get(peer)({ type: 'snapshot-request', requestedBy: this.publicKey });
  }
};
