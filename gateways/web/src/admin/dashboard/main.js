// Keeps the page up to date, and carries out what the operator asks for.
import { Refusal, forgetToken, request, setToken, takeSnapshot } from "./api.js";
import { SPAN_SECONDS, charts } from "./charts.js";
import { element, find, formatDuration, printable, update } from "./dom.js";
import { parse } from "./metrics.js";
import * as panels from "./panels.js";

/** @typedef {import("./api.js").Snapshot} Snapshot */

const POLL_MS = 1000;
const TOAST_MS = 6000;

const part = (/** @type {string} */ id) => find(id, HTMLElement);
const dialog = find("confirm", HTMLDialogElement);
const [tokenField, keyField] = ["token", "key"].map((id) => find(id, HTMLInputElement));
const kindField = find("kind", HTMLSelectElement);

/** @type {import("./metrics.js").Reading[]} */
let history = [];
/** The latest snapshot and the one before it. @type {Snapshot[]} */
let snapshots = [];
/** @type {Set<string>} */
const expanded = new Set();
/** @type {ReturnType<typeof setTimeout> | undefined} */
let toastTimer;

/** @type {Record<string, (data: DOMStringMap) => void>} */
const ACTIONS = {
  expand({ kind = "", key = "" }) {
    const name = panels.roomName({ kind, key });
    if (!expanded.delete(name)) expanded.add(name);
    render();
  },
  close: ({ id, address }) =>
    confirmAndSend("DELETE", `api/connections/${id}`, {
      question: `Close connection ${id} from ${address}?`,
      consequence: "The client is closed with 1008. It may connect again.",
      verb: "Close connection",
      done: "The connection is closed.",
    }),
  delete: ({ kind = "", key = "" }) =>
    confirmAndSend("DELETE", `api/rooms?${new URLSearchParams({ kind, key })}`, {
      question: `Delete ${printable(panels.roomName({ kind, key }))}?`,
      consequence: "Its members are closed on every node, and all that it has stored is lost. This cannot be undone.",
      verb: "Delete room",
      done: "The room is deleted.",
    }),
  drain: () =>
    confirmAndSend("POST", "api/drain", {
      question: "Drain this node?",
      consequence: "It fails readiness, hands over its shards, asks its clients to reconnect and stops, and this dashboard with it.",
      verb: "Drain and stop",
      done: "The node is draining.",
    }),
};

document.addEventListener("click", ({ target }) => {
  if (target instanceof HTMLButtonElement && target.dataset.action) ACTIONS[target.dataset.action](target.dataset);
});
part("delete-room").addEventListener("submit", (event) => {
  event.preventDefault();
  ACTIONS.delete({ kind: kindField.value, key: keyField.value });
});
part("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(tokenField.value.trim());
  tokenField.value = "";
  part("sign-in").hidden = true;
  poll();
});
poll();

async function poll() {
  try {
    if (!document.hidden) record(await takeSnapshot());
  } catch (error) {
    if (error instanceof Refusal && error.status === 401) return askForToken();
    showStatus("Unreachable", "bad", error instanceof Refusal ? error.message : "The node does not answer. Trying again.");
    part("main").classList.add("stale");
    part("drain").hidden = true;
  }
  setTimeout(poll, POLL_MS);
}

function askForToken() {
  showStatus("Locked", "warn", forgetToken() ? "The node did not accept that token." : "");
  part("main").hidden = part("drain").hidden = true;
  part("sign-in").hidden = false;
  tokenField.focus();
}

/** @param {Snapshot} snapshot */
function record(snapshot) {
  // A node that has restarted counts from zero, and gives the same connection ids to other clients.
  if (snapshots.length > 0 && snapshots[0].node.id !== snapshot.node.id) {
    [history, snapshots] = [[], []];
    dialog.close();
  }
  snapshots = [snapshot, snapshots[0] ?? snapshot];
  history = [...history.filter(({ at }) => snapshot.at - at <= SPAN_SECONDS), parse(snapshot.metrics, snapshot.at)];

  const { id, version, uptime_seconds, problems, durable_kinds } = snapshot.node;
  const name = printable(snapshot.cluster.nodes.find((node) => node.id === id)?.name || location.host);
  document.title = `${name} · Waypost`;
  part("identity").textContent = `${name} · version ${version} · up ${formatDuration(uptime_seconds)}`;
  if (problems.length === 0) showStatus("Ready", "good", "");
  else showStatus("Not ready", "warn", `Not ready: ${problems.join("; ")}.`);
  update(kindField, durable_kinds.map((kind) => element("option", {}, kind)));
  part("delete-room").hidden = durable_kinds.length === 0;
  part("main").hidden = part("drain").hidden = false;
  part("main").classList.remove("stale");
  render();
}

function render() {
  const [now, before] = snapshots;
  update(part("charts"), charts(history));
  update(part("rooms"), panels.rooms(now, before, expanded));
  update(part("drops"), panels.drops(now));
  update(part("cluster"), panels.cluster(now));
  update(part("supervision"), panels.supervision(now));
}

/** @param {string} status @param {string} style @param {string} explanation */
function showStatus(status, style, explanation) {
  part("status").className = `pill ${style}`;
  part("problems").hidden = explanation === "";
  // Screen readers announce these two whenever they are replaced.
  update(part("status"), [new Text(status)]);
  update(part("problems"), [new Text(explanation)]);
}

/**
 * @param {string} method @param {string} path
 * @param {{question: string, consequence: string, verb: string, done: string}} words
 */
async function confirmAndSend(method, path, { question, consequence, verb, done }) {
  part("question").textContent = question;
  part("consequence").textContent = consequence;
  part("proceed").textContent = verb;
  dialog.returnValue = "";
  dialog.showModal();
  await new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true }));
  if (dialog.returnValue !== "proceed") return;

  const toast = part("toast");
  toast.textContent = await request(method, path).then(
    () => done,
    (error) => `That failed: ${error.message}.`,
  );
  toast.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (toast.hidden = true), TOAST_MS);
}
