// A plain OpenFile relay on `ws`, as the benchmark's rival. It keeps each session's ops in memory.
//
// It does no more than the benchmark asks for, and forwards the sender's own bytes.

import { WebSocketServer } from 'ws';

/** @typedef {import('ws').WebSocket} Socket */
/** @typedef {{ members: Set<Socket>, log: { hlc: number }[] }} Session */

/** @type {Map<string, Session>} */
const sessions = new Map();
const AS_TEXT = { binary: false };
const CHUNKS_AT_ONCE = 1000;

/**
 * @param {Session} session
 * @param {Socket} sender
 * @param {import('ws').RawData} data
 */
function broadcast(session, sender, data) {
  for (const member of session.members) {
    if (member !== sender) member.send(data, AS_TEXT);
  }
}

/**
 * @param {Session} session
 * @param {Socket} socket
 * @param {{ messageId: string, fromHlc: number | null }} request
 */
async function replay(session, socket, { messageId: inReplyTo, fromHlc }) {
  let sent = 0;
  for (const op of session.log.filter(({ hlc }) => fromHlc === null || hlc > fromHlc)) {
    const messageId = crypto.randomUUID();
    const chunk = JSON.stringify({ type: 'log-replay-chunk', messageId, inReplyTo, seqInReplay: sent++, op });
    if (sent % CHUNKS_AT_ONCE) socket.send(chunk);
    else await new Promise((written) => socket.send(chunk, written));
  }
  socket.send(JSON.stringify({ type: 'log-replay-end', inReplyTo, totalSent: sent }));
}

const server = new WebSocketServer({ host: '127.0.0.1', port: 0, perMessageDeflate: false });

server.on('connection', (socket) => {
  /** @type {Session | undefined} */
  let session;
  socket.on('error', () => socket.terminate());
  socket.on('close', () => session?.members.delete(socket));
  socket.on('message', (data) => {
    const message = JSON.parse(data.toString());
    if (!session) {
      session = sessions.get(message.sessionId) ?? { members: new Set(), log: [] };
      sessions.set(message.sessionId, session);
      session.members.add(socket);
      socket.send(JSON.stringify({ type: 'welcome', inReplyTo: message.messageId, logSize: session.log.length }));
    } else if (message.type === 'log-replay-request') {
      replay(session, socket, message);
    } else {
      if (message.type === 'op') session.log.push(message.op);
      broadcast(session, socket, data);
    }
  });
});

server.on('listening', () => {
  const { port } = /** @type {import('node:net').AddressInfo} */ (server.address());
  console.log(`Listening on ws://127.0.0.1:${port}`);
});
