// Waypost against Chromium. Usage: node scenes.mjs SCENE WAYPOST_BINARY

import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { openBoltApp, stage } from './harness.mjs';

const SAS = /SAS: ([0-9A-F]{6})\n/;
const hashOf = (path) => createHash('sha256').update(readFileSync(path)).digest('hex');
const appOf = (page, name) => page.evaluate((name) => window.app[name], name);
const reach = (page, state) => page.waitForFunction((state) => window.app.state === state, state);

function randomFile(directory, name, size) {
  writeFileSync(join(directory, name), randomBytes(size));
  return join(directory, name);
}

/** The page asks `waypost bolt receive` for a session, and so makes the offer. */
async function callReceiver(props, page, name) {
  const inbox = join(props.directory, name);
  const receiver = props.waypost('bob', 'bolt', 'receive', '--url', props.url, '--code', 'BOB234', '--dir', inbox, '--yes', '--once');
  await receiver.match(/Receiving into/);
  await page.evaluate(() => window.app.request('BOB234'));
  await reach(page, 'ready');
  assert.equal((await receiver.match(SAS))[1], await appOf(page, 'sas'));
  return { receiver, inbox };
}

const scenes = {
  async sending(props) {
    const page = await openBoltApp(props, 'WEB234');
    const paths = [randomFile(props.directory, 'Zoë ♞.bin', 600_001), randomFile(props.directory, 'one', 1)];
    const sender = props.waypost('alice', 'bolt', 'send', ...paths, '--url', props.url, '--to', 'WEB234', '--yes');
    assert.equal(await sender.exit, 0);
    await page.waitForFunction(() => window.app.files.length === 2);
    assert.equal(sender.output.match(SAS)[1], await appOf(page, 'sas'));
    assert.deepEqual((await appOf(page, 'files')).sort((a, b) => b.fileSize - a.fileSize), [
      { filename: 'Zoë ♞.bin', fileSize: 600_001, hash: hashOf(paths[0]) },
      { filename: 'one', fileSize: 1, hash: hashOf(paths[1]) },
    ]);
    assert.deepEqual(await appOf(page, 'errorsSent'), []);

    // The page has pinned our key, and this time objects once the last byte has left us.
    await page.evaluate(() => (window.app.objects = true));
    const refused = props.waypost('alice', 'bolt', 'send', paths[1], '--url', props.url, '--to', 'WEB234', '--yes');
    assert.equal(await refused.exit, 1);
    assert.match(refused.output, /same key as before[^]*error: one: .*INTEGRITY_FAILED/);
  },

  async receiving(props) {
    const page = await openBoltApp(props, 'WEB234');
    const good = await callReceiver(props, page, 'good');
    const hash = await page.evaluate(() => window.app.sendFile('../\x1b[2Jphoto.jpg', 600_001));
    await good.receiver.match(/photo\.jpg\n/);
    await page.evaluate(() => window.app.connection.close());
    assert.equal(await good.receiver.exit, 0);
    assert.equal(hashOf(join(good.inbox, '_[2Jphoto.jpg')), hash);
    assert.ok(!good.receiver.output.includes('\x1b'));

    await page.evaluate(() => (window.app.state = 'idle'));
    const bad = await callReceiver(props, page, 'bad');
    await page.evaluate(() => window.app.sendFile('forged', 70_000, { statedHash: '0'.repeat(64) }));
    assert.equal(await bad.receiver.exit, 1);
    await reach(page, 'closed');
    assert.deepEqual([await appOf(page, 'errorsReceived'), readdirSync(bad.inbox)], [['INTEGRITY_FAILED'], []]);

    const cut = await callReceiver(props, page, 'cut');
    await page.evaluate(() => window.app.sendFile('half', 200_000, { chunkLimit: 2 }).then(() => window.app.hangUp()));
    assert.equal(await cut.receiver.exit, 1);
    assert.match(cut.receiver.output, /error: half: CONNECTION_LOST/);
    assert.deepEqual(readdirSync(cut.inbox), []);
  },

  // The other side is the Rust test: a library peer, which sends each file back.
  async echo(props, url) {
    const page = await openBoltApp({ ...props, url }, 'WEB234');
    for (const role of ['answerer', 'offerer']) {
      if (role === 'offerer') await page.evaluate(() => window.app.request('ECHO23'));
      await reach(page, 'ready');
      console.log(`${role} SAS ${await appOf(page, 'sas')}`);
      const hash = await page.evaluate((name) => window.app.sendFile(name, 200_000), role);
      await page.waitForFunction((hash) => window.app.files.some((file) => file.hash === hash), hash);
      await reach(page, 'closed');
    }
    assert.deepEqual([await appOf(page, 'errorsSent'), await appOf(page, 'errorsReceived')], [[], []]);
  },

  async mesh({ url, node, waypost, openPage }) {
    const enter = async (key, ...flags) => {
      const peer = waypost(key, 'openfile', 'join', `${url}/signal`, '--session', 'game', '--key', key, ...flags);
      await peer.match(/Joined as/);
      return peer;
    };
    const page = await openPage();
    const hears = (n) => page.waitForFunction((n) => window.peer.ops.some((op) => op.n === n), n);

    // The browser calls the first Rust peer, and is called by the second.
    const ann = await enter('ann', '--seed', '{"startFen":"8/8"}');
    ann.type('{"n": 0}');
    await page.evaluate((url) => (window.peer = new window.MeshPeer()).join(`${url}/signal`, 'game', 'web'), url);
    await page.waitForFunction(() => window.peer.welcomes.length === 1);
    assert.deepEqual(await page.evaluate(() => window.peer.welcomes[0].sessionMeta), { startFen: '8/8' });
    await page.evaluate(() => window.peer.requestSnapshot('ann'));
    await hears(0);
    const ben = await enter('ben');
    await ben.match(/\{"n":0\}/);
    await page.waitForFunction(() => window.peer.channels.size === 2);

    await node.kill();
    await page.waitForFunction(() => window.peer.socket.readyState === WebSocket.CLOSED);
    ann.type('{"z": 1.50, "n": 1}');
    ben.type('{"n": 2}');
    await page.evaluate(() => window.peer.broadcast({ n: 3, pad: 'x'.repeat(200_000) }));
    await Promise.all([hears(1), hears(2), ben.match(/\{"n":1,"z":1.5\}/), ann.match(/\{"n":2\}/)]);
    for (const peer of [ann, ben]) await peer.match(/\{"n":3,"pad":"x{200000}"\}\n/);

    ben.child.stdin.end();
    assert.equal(await ben.exit, 0);
    await page.waitForFunction(() => window.peer.channels.size === 1);
    assert.deepEqual(await page.evaluate(() => window.peer.faults), []);
  },
};

const [scene, binary, ...more] = process.argv.slice(2);
await stage(binary, (props) => scenes[scene](props, ...more));
