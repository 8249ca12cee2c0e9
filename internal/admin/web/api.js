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
 * @typedef {{advice: string, setting: string, warning: string}} Remedy
 * @typedef {Uncached & {bytes: number, requests: number, total_bytes: number, remedy: Remedy}} LargeUncached
 * @typedef {{status: Status, proxy: string, history: Sample[], results: Answers[], key_space: KeySpace,
 *   hottest: HotObject[], uncached: Uncached[], large_uncached: LargeUncached[]}} Dashboard
 * @typedef {{url: string, home: Member, rate: number, holders: (Member & {role: string, version: number})[],
 *   pieces?: {bytes: number, held_bytes: number, holders: (Member & {bytes: number})[]}}} Located
 *
 * @typedef {Member & {why: string}} Missing
 * @typedef {{next?: string, missing: Missing[]}} Paged
 * @typedef {{requests: number, saved_bytes: number, fetched_bytes: number, uncached_bytes: number}} Totals
 * @typedef {Totals & {name: string}} NamedTraffic
 * @typedef {{host: string, reason: string, explanation: string, requests: number, bytes: number, remedy: Remedy}} UncachedHost
 * @typedef {Totals & {hosts: NamedTraffic[], files: NamedTraffic[], uncached: UncachedHost[], missing: Missing[]}} Traffic
 * @typedef {Member & {weight: number, answered: boolean, name: string, release: string, held_bytes: number,
 *   pinned_bytes: number, served_bytes: number, shared_bytes: number}} Described
 * @typedef {Paged & {members: Described[]}} Members
 * @typedef {{search: string, prefix: string}} Filter
 * @typedef {{url: string, redacted: boolean, bytes: number, copies: number, pinned: boolean}} Listed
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

/**
 * A header's value is bytes, so the token goes as UTF-8, which is what the node compares.
 * @param {string} token @returns {RequestInit}
 */
const bearing = (token) => (token ? { headers: { Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}` } } : {});

/** @param {number} span in seconds @returns {Promise<Dashboard>} */
export const dashboard = (span) => call(`dashboard?span=${span}s`, 5);

/** @param {string} url @returns {Promise<Located>} */
export const locate = (url) => call(`locate?url=${encodeURIComponent(url)}`, 30);

/** @param {string} url @param {string} token @returns {Promise<{url: string, nodes: number, held: number | null}>} */
export const purge = (url, token) =>
  call(`object?url=${encodeURIComponent(url)}`, 30, { method: "DELETE", ...bearing(token) });

/** @param {string} token @returns {Promise<Traffic>} */
export const traffic = (token) => call("traffic", 30, bearing(token));

/** @param {Filter & {from: string, limit: string}} query @param {string} token @returns {Promise<Paged & {objects: Listed[]}>} */
export const objects = (query, token) => call(`objects?${new URLSearchParams(query)}`, 60, bearing(token));

/** Joins all the pages, of a thousand members each. @param {string} token @returns {Promise<Members>} */
export async function members(token) {
  /** @type {Members} */
  let all = { members: [], missing: [], next: "0" };
  while (all.next) {
    /** @type {Members} */
    const page = await call(`members?from=${all.next}`, 30, bearing(token));
    all = { members: [...all.members, ...page.members], missing: [...all.missing, ...page.missing], next: page.next };
  }
  return all;
}
