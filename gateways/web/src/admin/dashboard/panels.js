// The tables: rooms, drops, the cluster and the supervision trees.
import { element, formatNumber, printable } from "./dom.js";

/**
 * @typedef {import("./api.js").Snapshot} Snapshot
 * @typedef {import("./api.js").Room} Room
 * @typedef {import("./api.js").Role} Role
 * @typedef {import("./dom.js").Content} Content
 */

const TONES = 8;

/** @param {{kind: string, key: string}} room */
export function roomName({ kind, key }) {
  return `${kind}/${key}`;
}

/** @param {Snapshot} now @param {Snapshot} before @param {Set<string>} expanded the rooms whose members are shown */
export function rooms(now, before, expanded) {
  const counts = new Map(before.rooms.map((room) => [roomName(room), room.messages]));
  const rows = now.rooms.flatMap((room) => {
    const { kind, key } = room;
    const risen = room.messages - (counts.get(roomName(room)) ?? NaN);
    const isExpanded = expanded.has(roomName(room));
    const disclose = {
      class: "disclose",
      "aria-expanded": String(isExpanded),
      "aria-label": `${room.member_count} members`,
      "data-action": "expand",
      "data-kind": kind,
      "data-key": key,
    };
    const row = element(
      "tr",
      {},
      cell(swatch(now, room.owner), name(key)),
      element("td", { class: "muted" }, kind),
      element("td", { class: "number" }, element("button", disclose, formatNumber(room.member_count))),
      number(risen >= 0 ? risen / (now.at - before.at) : NaN),
      number(room.messages),
      action(now.node.durable_kinds.includes(kind) && "Delete", { "data-action": "delete", "data-kind": kind, "data-key": key }),
    );
    return isExpanded ? [row, ...members(room)] : [row];
  });
  return table(["Room", "Kind"], ["Members", "Messages/s", "Messages", ""], rows, "No room is active.");
}

/** @param {Room} room */
function members(room) {
  const rows = room.members.map(({ id, address }) => {
    // A proxy reports no port.
    const shown = address.replace(/:0$/, "");
    return element(
      "tr",
      { class: "child" },
      cell(name(shown)),
      element("td", { class: "muted", colspan: "4" }, `connection ${id}`),
      action("Close", { "data-action": "close", "data-id": String(id), "data-address": shown }),
    );
  });
  const rest = room.member_count - rows.length;
  if (rest > 0) rows.push(element("tr", { class: "child" }, element("td", { class: "muted", colspan: "6" }, `and ${rest} more`)));
  return rows;
}

/** @param {Snapshot} now */
export function drops(now) {
  const rows = now.drops.toReversed().map((drop) => {
    const time = new Date(drop.unix_millis);
    return element(
      "tr",
      {},
      element("td", { class: "muted", title: time.toString() }, time.toLocaleTimeString(undefined, { hourCycle: "h23" })),
      cell(drop.protocol),
      element("td", { class: "warn" }, printable(drop.reason)),
      cell(name(drop.client.replace(/:0$/, ""))),
    );
  });
  return table(["Time", "Protocol", "Reason", "Client"], [], rows, "No client has been dropped.");
}

/** @param {Snapshot} now */
export function cluster(now) {
  const { nodes, shards } = now.cluster;
  const rows = nodes.map((node) =>
    element(
      "tr",
      { title: node.id },
      cell(
        swatch(now, node.id),
        name(node.name || node.id),
        node.id === now.node.id && element("span", { class: "muted" }, " this node"),
        node.is_draining && element("span", { class: "warn" }, " draining"),
      ),
      ...[node.shards, node.rooms, node.connections].map((value) => number(value)),
    ),
  );
  const map = shards.map((owner, shard) =>
    element("i", { class: tone(now, owner), title: `Shard ${shard}: ${ownerName(now, owner)}` }),
  );
  return [
    ...table(["Node"], ["Shards", "Rooms", "Connections"], rows, "This node runs alone."),
    ...(nodes.length > 0 ? [element("div", { class: "shards", role: "img", "aria-label": "Shards by owner" }, ...map)] : []),
  ];
}

/** @param {Snapshot} now */
export function supervision(now) {
  const rows = [...new Set(now.roles.map((role) => role.protocol))].flatMap((protocol) => {
    const roles = now.roles.filter((role) => role.protocol === protocol);
    const children = roles.map((role) =>
      element(
        "tr",
        { class: "child" },
        cell(role.role, role.abandoned > 0 && element("span", { class: "bad" }, ` ${role.abandoned} down for good`)),
        ...counts([role]),
      ),
    );
    return [element("tr", {}, element("th", { scope: "row" }, protocol), ...counts(roles)), ...children];
  });
  return table(["Actors"], ["Running", "Failures", "Restarts"], rows, "No actor has started.");
}

/** @param {Role[]} roles */
function counts(roles) {
  const sum = (/** @type {"running" | "failures" | "restarts"} */ field) => roles.reduce((sum, role) => sum + role[field], 0);
  const faults = [sum("failures"), sum("restarts")].map((count) => number(count, count > 0 ? "bad" : "muted"));
  return [number(sum("running")), ...faults];
}

/** @param {string[]} textColumns @param {string[]} numberColumns @param {Element[]} rows @param {string} ifEmpty */
function table(textColumns, numberColumns, rows, ifEmpty) {
  if (rows.length === 0) return [element("p", { class: "empty" }, ifEmpty)];
  const head = [
    ...textColumns.map((title) => element("th", {}, title)),
    ...numberColumns.map((title) => element("th", { class: "number" }, title)),
  ];
  return [element("table", {}, element("thead", {}, element("tr", {}, ...head)), element("tbody", {}, ...rows))];
}

/** @param {Content[]} content */
function cell(...content) {
  return element("td", {}, ...content);
}

/** @param {number} value */
function number(value, style = "") {
  return element("td", { class: `number ${style}` }, formatNumber(value));
}

/** @param {string | false} label @param {Record<string, string>} data */
function action(label, data) {
  return element("td", { class: "number" }, label && element("button", { class: "danger", ...data }, label));
}

/** @param {string} text chosen by somebody else */
function name(text) {
  return element("span", { class: "name" }, printable(text));
}

/** A node's colour, in a cluster. @param {Snapshot} now @param {string | null} id */
function swatch(now, id) {
  return now.cluster.nodes.length > 0 && element("i", { class: `swatch ${tone(now, id)}`, title: `On ${ownerName(now, id)}` });
}

/** @param {Snapshot} now @param {string | null} id */
function tone(now, id) {
  const index = now.cluster.nodes.findIndex((node) => node.id === id);
  return index < 0 ? "" : `tone-${index % TONES}`;
}

/** @param {Snapshot} now @param {string | null} id */
function ownerName(now, id) {
  return printable(now.cluster.nodes.find((node) => node.id === id)?.name || id || "no reachable node");
}
