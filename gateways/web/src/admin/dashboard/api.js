// The admin API. Paths are relative, so the dashboard also works below a proxy's prefix.

/**
 * @typedef {{id: string, version: string, uptime_seconds: number, problems: string[], durable_kinds: string[]}} NodeInfo
 * @typedef {{id: string, name: string, is_draining: boolean, shards: number, rooms: number, connections: number}} ClusterNode
 * @typedef {{nodes: ClusterNode[], shards: (string | null)[]}} Cluster
 * @typedef {{protocol: string, role: string, running: number, failures: number, restarts: number, abandoned: number}} Role
 * @typedef {{id: number, address: string}} Member
 * @typedef {{kind: string, key: string, owner: string | null, messages: number, member_count: number, members: Member[]}} Room
 * @typedef {{unix_millis: number, protocol: string, reason: string, client: string}} Drop
 * @typedef {{at: number, metrics: string, node: NodeInfo, cluster: Cluster, roles: Role[], rooms: Room[], drops: Drop[]}} Snapshot
 */

const TOKEN = "waypost.token";
const READ_TIMEOUT_MS = 10_000;

/** The node answered, with a status other than success. */
export class Refusal extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message.trim() || `the node answered ${status}`);
    this.status = status;
  }
}

/** @param {string} token */
export function setToken(token) {
  sessionStorage.setItem(TOKEN, token);
}

/** @returns {boolean} whether there was one */
export function forgetToken() {
  const hadToken = sessionStorage.getItem(TOKEN) !== null;
  sessionStorage.removeItem(TOKEN);
  return hadToken;
}

/** @param {string} method @param {string} path @param {AbortSignal} [signal] */
export async function request(method, path, signal) {
  const token = sessionStorage.getItem(TOKEN);
  // The node's tokens are printable ASCII, and `fetch` throws on much else.
  if (token !== null && /[^ -~]/.test(token)) throw new Refusal(401, "");
  const headers = token === null ? undefined : { Authorization: `Bearer ${token}` };
  const response = await fetch(path, { method, headers, signal });
  if (!response.ok) throw new Refusal(response.status, await response.text());
  return response;
}

/** @returns {Promise<Snapshot>} everything that the dashboard shows, with the time in seconds */
export async function takeSnapshot() {
  const signal = AbortSignal.timeout(READ_TIMEOUT_MS);
  const metrics = await (await request("GET", "metrics", signal)).text();
  const at = performance.now() / 1000;
  const [node, cluster, roles, rooms, drops] = await Promise.all(
    ["node", "cluster", "supervision", "rooms", "drops"].map(async (name) =>
      (await request("GET", `api/${name}`, signal)).json(),
    ),
  );
  return { at, metrics, node, cluster, roles, rooms, drops };
}
