// Headless Chromium and `waypost` processes, all on loopback.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

import { chromium } from 'playwright-core';

const PATIENCE_MS = 120_000;
const CHROMIUM_FLAGS = [
  '--allow-loopback-in-peer-connection',
  '--disable-features=WebRtcHideLocalIpsWithMdns,MediaRouter,DialMediaRouteProvider,OptimizationHints,Translate',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--disable-quic',
  '--disable-gpu',
];

/** Runs `scene` with a node at `url`, and then ends everything that it started. */
export async function stage(binary, scene) {
  const directory = mkdtempSync(join(tmpdir(), 'waypost-webrtc-'));
  const processes = [];
  const waypost = (home, ...words) => {
    processes.push(new Command(binary, [...words, '--data-dir', join(directory, home)]));
    return processes.at(-1);
  };
  const site = createServer((_, response) => response.end('<!doctype html>')).listen(0, '127.0.0.1');
  let browser;
  try {
    const node = waypost('node', 'serve', '--listen', '127.0.0.1:0', '--admin-listen', '127.0.0.1:0');
    const [, url] = await node.match(/Listening on\s+(\S+)\s/);
    const openPage = async () => {
      browser ??= await chromium.launch({ executablePath: findChromium(), args: CHROMIUM_FLAGS });
      return open(browser, `http://127.0.0.1:${site.address().port}`);
    };
    await scene({ url, node, directory, waypost, openPage });
  } catch (error) {
    for (const { words, output } of processes) console.error(`--- waypost ${words.join(' ')}\n${output}`);
    throw error;
  } finally {
    await Promise.all(processes.map((command) => command.kill()));
    await browser?.close();
    site.close();
    rmSync(directory, { recursive: true });
  }
}

function findChromium() {
  const onPath = process.env.PATH.split(delimiter).map((directory) => join(directory, 'chromium'));
  const found = process.env.CHROMIUM ?? onPath.find(existsSync);
  if (!found) throw new Error('chromium is not on PATH; install it, or set CHROMIUM');
  return found;
}

async function open(browser, site) {
  // Only a page that may use the microphone is given candidates beyond the default route's.
  const page = await (await browser.newContext({ permissions: ['microphone'] })).newPage();
  page.setDefaultTimeout(PATIENCE_MS);
  page.on('pageerror', (error) => {
    console.error('in the page:', error);
    process.exitCode = 1;
  });
  await page.goto(site);
  await page.evaluate(() => {
    window.until = async (isReached) => {
      while (!isReached()) await new Promise((resolve) => setTimeout(resolve, 10));
    };
    window.loopbackCandidate = (candidate, hidesAddress) => {
      if (candidate?.address !== '127.0.0.1' || candidate.protocol !== 'udp') return null;
      const address = hidesAddress ? `${crypto.randomUUID()}.local` : candidate.address;
      return { ...candidate.toJSON(), candidate: candidate.candidate.replace(candidate.address, address) };
    };
  });
  const beside = (name) => fileURLToPath(new URL(name, import.meta.url));
  const nacl = createRequire(import.meta.url).resolve('tweetnacl/nacl-fast.js');
  for (const path of [nacl, beside('bolt-page.js'), beside('mesh-page.js')]) await page.addScriptTag({ path });
  return page;
}

/** A page that is registered as a Bolt peer, with its app in `window.app`. */
export async function openBoltApp({ url, openPage }, code, options = {}) {
  const page = await openPage();
  await page.evaluate((given) => (window.app = new window.BoltApp()).register(...given), [url, code, options]);
  return page;
}

class Command {
  output = '';

  constructor(binary, words) {
    this.words = words;
    this.child = spawn(binary, words, { env: { ...process.env, WAYPOST_WEBRTC_BIND: '127.0.0.1' } });
    for (const stream of [this.child.stdout, this.child.stderr]) stream.on('data', (data) => (this.output += data));
    this.exit = once(this.child, 'close').then(([code]) => (this.code = code));
  }

  async match(pattern) {
    for (const started = Date.now(); !pattern.test(this.output); await sleep(5)) {
      if (this.code !== undefined || Date.now() - started > PATIENCE_MS) throw new Error(`no ${pattern} in the output`);
    }
    return this.output.match(pattern);
  }

  type(line) {
    this.child.stdin.write(`${line}\n`);
  }

  kill() {
    this.child.kill('SIGKILL');
    return this.exit;
  }
}
