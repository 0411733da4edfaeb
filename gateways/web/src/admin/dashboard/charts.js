// The live charts. Their history is kept in the page, from the moment that it opens.
import { element, formatNumber } from "./dom.js";
import { commitMillis, rate, total } from "./metrics.js";

/**
 * @typedef {import("./metrics.js").Reading} Reading
 * @typedef {{label: string, tone: number, measure: (now: Reading, before: Reading) => number}} Series
 */

export const SPAN_SECONDS = 120;
/** Rates and percentiles are taken over this many readings, which steadies them. */
const WINDOW = 3;
const HEIGHT = 100;

/** @type {Record<string, Series[]>} */
const CHARTS = {
  Connections: [{ label: "open", tone: 0, measure: (now) => total(now, "connections") }],
  "Messages a second": [
    { label: "out", tone: 1, measure: (now, before) => rate(now, before, "messages_delivered_total") },
    { label: "in", tone: 0, measure: (now, before) => rate(now, before, "messages_received_total") },
  ],
  "Commit latency, ms": [
    { label: "p99", tone: 2, measure: (now, before) => commitMillis(now, before, 0.99) },
    { label: "median", tone: 0, measure: (now, before) => commitMillis(now, before, 0.5) },
  ],
  Rooms: [{ label: "active", tone: 4, measure: (now) => total(now, "rooms") }],
  "Mailbox depth": [
    { label: "in all", tone: 1, measure: (now) => total(now, "mailbox_depth") },
    { label: "fullest", tone: 2, measure: (now) => total(now, "mailbox_depth_max") },
  ],
  "Faults a second": [
    { label: "drops", tone: 3, measure: (now, before) => rate(now, before, "drops_total") },
    { label: "restarts", tone: 2, measure: (now, before) => rate(now, before, "restarts_total") },
  ],
};

/** @param {Reading[]} history oldest first, and not empty */
export function charts(history) {
  return Object.entries(CHARTS).map(([title, series]) => chart(title, series, history));
}

/** @param {string} title @param {Series[]} series @param {Reading[]} history */
function chart(title, series, history) {
  const end = history[history.length - 1].at;
  const xs = history.map(({ at }) => SPAN_SECONDS - (end - at));
  const values = series.map(({ measure }) =>
    history.map((now, index) => measure(now, history[Math.max(0, index - WINDOW)])),
  );
  const top = roundUp(Math.max(1, ...values.flat().filter(Number.isFinite)));

  const readings = series.map(({ label, tone }, index) =>
    element(
      "span",
      {},
      element("i", { class: `swatch tone-${tone}` }),
      element("b", {}, formatNumber(values[index][history.length - 1])),
      label,
    ),
  );
  const grid = [0, HEIGHT / 2, HEIGHT].map((y) => `M0,${y}H${SPAN_SECONDS}`).join("");
  const plots = series.flatMap(({ tone }, index) => plot(xs, values[index].map((value) => HEIGHT * (1 - value / top)), tone));
  return element(
    "article",
    { class: "card chart", "aria-label": title },
    element("h2", {}, title),
    element("p", { class: "readings" }, ...readings),
    element("div", { class: "axis top" }, formatNumber(top)),
    element(
      "svg",
      { viewBox: `0 0 ${SPAN_SECONDS} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" },
      element("path", { class: "grid", d: grid }),
      ...plots,
    ),
    element("div", { class: "axis" }, element("span", {}, "2 min ago"), element("span", {}, "now")),
  );
}

/** A line and the area below it, broken where there is no value. @param {number[]} xs @param {number[]} ys @param {number} tone */
function plot(xs, ys, tone) {
  let [line, area] = ["", ""];
  ys.forEach((y, index) => {
    if (!Number.isFinite(y)) return;
    const [x, startsRun, endsRun] = [xs[index].toFixed(2), !Number.isFinite(ys[index - 1]), !Number.isFinite(ys[index + 1])];
    line += `${startsRun ? "M" : "L"}${x},${y.toFixed(1)}`;
    area += `${startsRun ? `M${x},${HEIGHT}` : ""}L${x},${y.toFixed(1)}${endsRun ? `V${HEIGHT}Z` : ""}`;
  });
  return [element("path", { class: `area tone-${tone}`, d: area }), element("path", { class: `line tone-${tone}`, d: line })];
}

/** The next round number, for the top of a scale. @param {number} value */
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * ([1, 1.5, 2, 3, 5, 8].find((step) => step * unit >= value) ?? 10);
}
