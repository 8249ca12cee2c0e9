// @ts-check
// The panels made of text and tables.

import { byId, figure, fill, html, roleTag, row, table, urlParts } from "./dom.js";
import { bytes, duration, number, percent, plural, sum } from "./format.js";

/** @typedef {import("./api.js").Dashboard} Dashboard */

/** @param {Dashboard} dashboard */
export function drawWelcome({ proxy, results }) {
  byId("welcome").hidden = results.some((answers) => answers.requests > 0);
  const loopback = /^(127\.|\[::1\]|localhost:)/.test(proxy);
  fill("setup",
    html("p", {}, "For curl, apt and most other programs:"),
    html("pre", {}, `export http_proxy="http://${proxy}" https_proxy="http://${proxy}"`),
    html("p", {}, "For a browser, as the address of its automatic proxy configuration:"),
    html("pre", {}, new URL("proxy.pac", location.href).href),
    html("p", { class: "quiet" }, "HTTPS is cached only for the hosts in --intercept. ",
      loopback ? "Other machines need --listen on an address that they reach, and --allow-clients." : "Other machines must be in --allow-clients."));
}

/** @param {Dashboard} dashboard */
export function drawFigures({ status, history, proxy }) {
  const total = history[history.length - 1];
  const held = Object.values(status.store);
  fill("node", `Proxy ${proxy} · up ${duration(status.uptime_seconds)}${status.version ? ` · ${status.version}` : ""}`);
  fill("figures",
    figure("hit-ratio", "Hit ratio", percent(total.hits, total.requests), `${number(total.hits)} of ${plural(total.requests, "request")}`),
    figure("saved", "Bandwidth saved", bytes(total.saved_bytes), `${bytes(total.origin_bytes)} came from origins`),
    figure("stored", "Stored here", bytes(sum(held.map((usage) => usage.bytes))),
      `${plural(sum(held.map((usage) => usage.objects)), "object")}, ${number(status.store.replica?.objects ?? 0)} as replicas`),
    figure("cluster", "Cluster", plural(status.cluster_size, "node"),
      status.peers ? `${plural(status.mean_hops, "hop")} a lookup, ${status.policy}` : status.id ? "no peer in reach" : "working alone"));
}

/** @type {Record<string, string>} */
const sources = {
  local_hit: "This node", peer_hit: "A peer", revalidated: "Revalidated", miss: "The origin",
  bypass: "Not cacheable", tunnel: "Tunnelled", error: "Failed",
};

/** @param {Dashboard} dashboard */
export function drawSources({ results }) {
  const total = sum(results.map((answers) => answers.requests));
  const shares = results.filter((answers) => answers.requests).map(({ result, requests }) => {
    const share = html("span", { class: result });
    share.style.flex = String((100 * requests) / total);
    return share;
  });
  fill("sources", html("div", { class: "shares" }, ...shares), table(["Source", "Requests", "Share", "Bytes"], results.map((answers) => row(
    html("span", { class: `swatch ${answers.result}` }, sources[answers.result] ?? answers.result),
    number(answers.requests), percent(answers.requests, total), bytes(answers.bytes)))));
}

/** @param {import("./api.js").HotObject} object */
function objectName({ url, redacted }) {
  const parts = urlParts(url);
  return redacted
    ? html("span", { class: "url", title: `${url} (its query is hidden, since it may hold a secret)` }, ...parts)
    : html("button", { class: "url", type: "button", title: `Locate ${url}`, "data-url": url }, ...parts);
}

/** @param {Dashboard} dashboard */
export function drawHottest({ hottest, status }) {
  /** A replica knows only of those near it, unless that is every node. @param {import("./api.js").HotObject} object */
  const atLeast = ({ role, replicas }) => (role === "replica" && replicas < status.cluster_size - 1 ? "≥ " : "");
  const rows = hottest.map((object) => html("tr", {},
    html("td", {}, objectName(object)),
    html("td", {}, roleTag(object.role)),
    html("td", { "data-unit": "/s" }, number(object.rate)),
    html("td", { "data-unit": object.replicas === 1 ? " replica" : " replicas" }, `${atLeast(object)}${object.replicas}`),
    html("td", {}, bytes(object.bytes)),
    html("td", { class: "quiet" }, `v${object.version}`)));
  fill("hottest", rows.length ? table(["URL", "Role", "Req/s", "Replicas", "Size", "Version"], rows) : html("p", { class: "empty" },
    "Nothing is in demand just now. Objects from private and loopback origins are cached too, but are ranked only if --allow-origins lists them."));
}
