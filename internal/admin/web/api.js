// @ts-check
// The node's API, and the shapes of its answers.

/**
 * @typedef {{id: string, addresses: string[]}} Member
 * @typedef {Member & {version: string, uptime_seconds: number, ready: boolean, peers: number, links: number,
 *   cluster_size: number, policy: string, mean_hops: number, store: Record<string, {objects: number, bytes: number}>}} Status
 * @typedef {{seconds: number, requests: number, hits: number, saved_bytes: number, origin_bytes: number}} Sample
 * @typedef {{result: string, requests: number, bytes: number}} Answers
 * @typedef {{key: string, share: number, peers: (Member & {key: string, link: boolean})[]}} KeySpace
 * @typedef {{url: string, redacted: boolean, key: string, role: string, rate: number, replicas: number,
 *   version: number, bytes: number}} HotObject
 * @typedef {{age_seconds: number, method: string, url: string, status: number, reason: string, explanation: string}} Uncached
 * @typedef {Uncached & {bytes: number, requests: number, total_bytes: number,
 *   remedy: {advice: string, setting: string, warning: string}}} LargeUncached
 * @typedef {{status: Status, proxy: string, history: Sample[], results: Answers[], key_space: KeySpace,
 *   hottest: HotObject[], uncached: Uncached[], large_uncached: LargeUncached[]}} Dashboard
 * @typedef {{url: string, home: Member, rate: number, holders: (Member & {role: string, version: number})[],
 *   pieces?: {bytes: number, held_bytes: number, holders: (Member & {bytes: number})[]}}} Located
 */

/** The node answered, and said no. */
export class Refusal extends Error {
  /** @param {number} status @param {string} why */
  constructor(status, why) {
    super(why);
    this.status = status;
  }
}

/** @param {string} route @param {number} seconds @param {RequestInit} [options] */
async function call(route, seconds, options) {
  const response = await fetch(`api/v1/${route}`, { ...options, signal: AbortSignal.timeout(seconds * 1000) });
  if (response.ok) return response.json();
  const body = await response.json().catch(() => ({}));
  throw new Refusal(response.status, body.error ?? `status ${response.status}`);
}

/** @param {number} span in seconds @returns {Promise<Dashboard>} */
export const dashboard = (span) => call(`dashboard?span=${span}s`, 5);

/** @param {string} url @returns {Promise<Located>} */
export const locate = (url) => call(`locate?url=${encodeURIComponent(url)}`, 30);

/** @param {string} url @param {string} token @returns {Promise<{url: string, nodes: number, held: number | null}>} */
export const purge = (url, token) =>
  call(`object?url=${encodeURIComponent(url)}`, 30, { method: "DELETE", headers: token ? { Authorization: `Bearer ${token}` } : {} });
