// Bolt's speed against Chromium's, and its memory. Usage: node bench.mjs WAYPOST_BINARY
// It needs Linux and 4.5 GiB in the temporary directory, and exits 1 if a target is missed.

import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { appendFileSync, readFileSync, rmSync, statSync } from 'node:fs';
import { loadavg } from 'node:os';
import { join } from 'node:path';

import { openBoltApp, stage } from './harness.mjs';

const MIB = 1 << 20;
const [RACE_MIB, ROUNDS, MIN_RATIO] = [64, 3, 2];
const [LARGE_MIB, MAX_MEMORY_MIB] = [2048, 64];
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Timed from the SAS until the sender exits, so with both hashes, both disks and the final sync. */
async function betweenWayposts({ url, directory, waypost }, mib) {
  const [source, inbox] = [join(directory, 'file'), join(directory, 'inbox')];
  for (let written = 0; written < mib; written += 16) appendFileSync(source, randomBytes(16 * MIB));
  const receiver = waypost('bob', 'bolt', 'receive', '--url', url, '--code', 'BOB234', '--dir', inbox, '--yes', '--once');
  await receiver.match(/Receiving into/);
  const sender = waypost('alice', 'bolt', 'send', source, '--url', url, '--to', 'BOB234', '--yes');
  const peaks = [0, 0];
  const sampling = setInterval(() => [sender, receiver].forEach((side, i) => (peaks[i] = peakMib(side) ?? peaks[i])), 20);
  try {
    await sender.match(/SAS: /);
    const started = Date.now();
    assert.equal(await sender.exit, 0);
    const speed = mib / ((Date.now() - started) / 1000);
    assert.equal(await receiver.exit, 0);
    assert.equal(statSync(join(inbox, 'file')).size, mib * MIB);
    for (const path of [source, inbox]) rmSync(path, { recursive: true });
    return { speed, peaks };
  } finally {
    clearInterval(sampling);
  }
}

/** The kernel's high-water mark of resident memory, while the process lives. */
function peakMib({ child }) {
  try {
    return readFileSync(`/proc/${child.pid}/status`, 'utf8').match(/VmHWM:\s*(\d+)/)[1] / 1024;
  } catch {
    return undefined;
  }
}

/** Timed from the sender's hashing until the receiver has verified the file, which stays in memory. */
async function betweenBrowsers([sender, receiver], mib) {
  const verified = receiver.evaluate(async () => {
    await window.until(() => window.app.files.pop());
    return Date.now();
  });
  await sender.evaluate((size) => window.app.sendFile('file', size), mib * MIB);
  return mib / (((await verified) - (await sender.evaluate(() => window.app.sendingSince))) / 1000);
}

await stage(process.argv[2], async (props) => {
  const pages = [];
  for (const code of ['WEB234', 'WEB567']) pages.push(await openBoltApp(props, code, { hidesAddress: false, offersRatchet: false }));
  await pages[0].evaluate(() => window.app.request('WEB567'));
  for (const page of pages) await page.waitForFunction(() => window.app.state === 'ready');

  const [ours, theirs] = [[], []];
  for (let round = 0; round < ROUNDS; round++) {
    theirs.push(await betweenBrowsers(pages, RACE_MIB));
    ours.push((await betweenWayposts(props, RACE_MIB)).speed);
  }
  const large = await betweenWayposts(props, LARGE_MIB);
  const ratio = median(ours) / median(theirs);
  const list = (values) => values.map((value) => value.toFixed(1)).join(', ');
  console.log(`Chromium to Chromium, ${RACE_MIB} MiB: ${list(theirs)} MiB/s`);
  console.log(`Waypost to Waypost, ${RACE_MIB} MiB: ${list(ours)} MiB/s`);
  console.log(`Ratio of the medians: ${ratio.toFixed(1)} (at least ${MIN_RATIO})`);
  console.log(`Waypost to Waypost, ${LARGE_MIB} MiB: ${list([large.speed])} MiB/s`);
  console.log(`Peak memory of sender and receiver: ${list(large.peaks)} MiB (at most ${MAX_MEMORY_MIB})`);
  console.log(`Load average: ${loadavg()[0].toFixed(1)}`);
  if (!(ratio >= MIN_RATIO && large.peaks.every((peak) => peak > 0 && peak <= MAX_MEMORY_MIB))) process.exitCode = 1;
});
