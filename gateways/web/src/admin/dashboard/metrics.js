// Reads the page at /metrics, and derives rates and percentiles from two readings of it.

/**
 * @typedef {object} Reading
 * @property {number} at when it was taken, in seconds
 * @property {Map<string, number>} totals each metric without its prefix, summed over its labels
 * @property {[number, number][]} commits the commit histogram, as upper bounds and cumulative counts
 */

/** @param {string} page @param {number} at @returns {Reading} */
export function parse(page, at) {
  /** @type {Reading} */
  const reading = { at, totals: new Map(), commits: [] };
  for (const [, name, labels, value] of page.matchAll(/^waypost_(\w+)(\{.*\})? (\S+)$/gm)) {
    if (name === "commit_seconds_bucket") {
      const bound = /le="([^"]+)"/.exec(labels)?.[1];
      reading.commits.push([bound === "+Inf" ? Infinity : Number(bound), Number(value)]);
    } else {
      reading.totals.set(name, total(reading, name) + Number(value));
    }
  }
  return reading;
}

/** A metric that has never been touched is absent, and counts as 0. @param {Reading} reading @param {string} name */
export function total(reading, name) {
  return reading.totals.get(name) ?? 0;
}

/** How fast a counter rose, per second. @param {Reading} now @param {Reading} before @param {string} name */
export function rate(now, before, name) {
  return (total(now, name) - total(before, name)) / (now.at - before.at);
}

/**
 * The milliseconds within which this share of the commits between two readings was done; NaN if there were none.
 * @param {Reading} now @param {Reading} before @param {number} share
 */
export function commitMillis(now, before, share) {
  const counts = now.commits.map(([, count], index) => count - (before.commits[index]?.[1] ?? 0));
  const rank = share * (counts.at(-1) ?? 0);
  if (rank === 0) return NaN;
  const index = counts.findIndex((count) => count >= rank);
  const [low, high, below] = [now.commits[index - 1]?.[0] ?? 0, now.commits[index][0], counts[index - 1] ?? 0];
  return 1000 * (high === Infinity ? low : low + ((high - low) * (rank - below)) / (counts[index] - below));
}
