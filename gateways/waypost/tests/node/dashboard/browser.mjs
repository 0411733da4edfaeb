// Uses every part of the dashboard as an operator would, and checks what the node's clients then see.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { parseArgs } from "node:util";

import { chromium } from "playwright-core";
import WebSocket from "ws";

const text = { type: "string" };
const { url, admin, token, name } = parseArgs({ options: { url: text, admin: text, token: text, name: text } }).values;
const PATIENCE_MS = 60_000;
const MARKUP = '<img src=x onerror="document.title=1">&key=../\u202egpj';
const MARKUP_SHOWN = MARKUP.replace("\u202e", "\\u{202e}");

async function join(sessionId, publicKey) {
  const socket = new WebSocket(`${url}/session`);
  const send = (message) => socket.send(JSON.stringify({ messageId: "m", ...message }));
  const closed = once(socket, "close").then(([code]) => code);
  await once(socket, "open");
  send({ type: "hello", protocolVersion: 1, sessionId, publicKey, seedSessionMeta: {} });
  const welcome = JSON.parse((await once(socket, "message"))[0]);
  assert.equal(welcome.error, undefined);
  return { socket, send, closed, welcome };
}

const browser = await chromium.launch({
  executablePath: process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim(),
  args: ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"],
});
const watchdog = setTimeout(() => assert.fail("the script is stuck"), 5 * PATIENCE_MS);
const page = await browser.newPage();
page.setDefaultTimeout(PATIENCE_MS);
const faults = [];
page.on("pageerror", (error) => faults.push(error.message));
page.on("console", (message) => /Content.Security.Policy|Trusted|attribute/i.test(message.text()) && faults.push(message.text()));
page.on("request", (request) => new URL(request.url()).host === admin || faults.push(request.url()));
const row = (panel, hasText) => page.locator(`#${panel} tr`, { hasText });
const press = (name, within = page) => within.getByRole("button", { name, exact: true }).click();
const sees = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor();

await page.goto(`http://${admin}/`);
if (token) {
  await page.getByLabel("Admin token").fill("wrong");
  await press("Sign in");
  await sees("#problems", "did not accept");
  assert(await page.locator("main").isHidden());
  await page.getByLabel("Admin token").fill(token);
  await press("Sign in");
  await sees("#status", /^Ready$/);
  await page.reload();
}
await sees("#status", /^Ready$/);

// The cluster and the supervision tree
if (name) {
  await sees("#cluster tr", `${name} this node`);
  await page.locator(".shards .tone-0").first().waitFor();
  await page.locator(".shards .tone-1").first().waitFor();
  assert.equal(await page.locator(".shards i").count(), 256);
} else {
  await sees("#cluster", "runs alone");
}
assert.deepEqual(await row("supervision", "flaky").locator("td").allTextContents(), ["flaky", "1", "1", "1"]);

// The charts follow the traffic
const [alice, bob, carol] = [await join(MARKUP, "alice"), await join(MARKUP, "bob"), await join("quiet", "carol")];
const traffic = setInterval(() => alice.send({ type: "op", op: {} }), 50);
await sees('[aria-label="Connections"] b', /^3$/);
await sees('[aria-label="Messages a second"] b', /[1-9]/);
// Only a room's owner commits, and in a cluster that may be the other node.
const elsewhere = row("rooms", MARKUP_SHOWN).locator(`.swatch:not([title="On ${name}"])`);
await page.locator('[aria-label="Commit latency, ms"] b', { hasText: /[1-9]/ }).or(elsewhere).first().waitFor();
await page.locator('[aria-label="Connections"] .line[d*="L"]').waitFor({ state: "attached" });
clearInterval(traffic);

// A peer's name stays text, and the busier room comes first
assert.deepEqual(await page.locator("#rooms .name").allTextContents(), [MARKUP_SHOWN, "quiet"]);
assert.equal(await page.locator("main img, #cluster b").count(), 0);

// Closing a connection takes a confirmation
await press("1 members", row("rooms", "quiet"));
await press("Close", row("rooms", "127.0.0.1:"));
await press("Cancel");
assert.equal(carol.socket.readyState, WebSocket.OPEN);
await press("Close", row("rooms", "127.0.0.1:"));
await press("Close connection");
assert.equal(await carol.closed, 1008);
await sees("#drops tr", /openfile.*closed_by_operator.*127\.0\.0\.1/);

// Deleting a session, from its row and by name
await press("Delete", row("rooms", MARKUP_SHOWN));
await sees("#question", MARKUP_SHOWN);
await press("Delete room");
assert.deepEqual([await alice.closed, await bob.closed], [1008, 1008]);
const dave = await join(MARKUP, "dave");
assert.equal(dave.welcome.logSize, 0);
for (const outcome of ["The room is deleted", "no such room"]) {
  await page.getByLabel("Kind of room").selectOption("openfile.relay");
  await page.getByLabel("Session id or room key").fill("quiet");
  await press("Delete by name");
  await page.locator("#toast").evaluate((toast) => (toast.textContent = ""));
  await press("Delete room");
  await sees("#toast", outcome);
}

// Draining
await press("Drain this node");
await press("Drain and stop");
assert.equal(await dave.closed, 1012);
await sees("#status", "Unreachable");
assert.deepEqual(faults, []);

// The policy is in force
await assert.rejects(page.evaluate(() => (document.body.innerHTML = "<b>markup</b>")), /TrustedHTML/);
clearTimeout(watchdog);
await browser.close();
