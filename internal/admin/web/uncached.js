// @ts-check
// The panels on what was not cached.

import { byId, fill, html } from "./dom.js";
import { bytes, duration, plural } from "./format.js";

/** @typedef {import("./api.js").Dashboard} Dashboard */

/** @param {import("./api.js").Remedy} remedy @returns {HTMLElement[]} */
const remedyOf = ({ advice, setting, warning }) => [
  html("p", {}, advice),
  ...(setting ? [html("pre", {}, setting)] : []),
  ...(warning ? [html("p", { class: "warning" }, warning)] : []),
];

/** @param {import("./api.js").LargeUncached} download */
function largeDownload({ method, url, reason, explanation, requests, total_bytes, bytes: largest, age_seconds, remedy }) {
  const tunnel = method === "CONNECT";
  const repeats = requests > 1 ? `${plural(requests, tunnel ? "connection" : "request")} of up to ${bytes(largest)}, the last ` : "";
  return html("div", { class: "download" },
    html("h3", {}, html("span", { class: "url" }, tunnel || method === "GET" ? url : `${method} ${url}`), html("span", { class: "size" }, bytes(total_bytes))),
    html("p", { class: "quiet" }, html("span", { class: "tag" }, reason), `${explanation} (${repeats}${duration(age_seconds)} ago)`),
    ...remedyOf(remedy));
}

/** @param {Dashboard} dashboard */
export function drawLargeUncached({ large_uncached: downloads }) {
  fill("large", ...(downloads.length ? downloads.map(largeDownload) : [html("p", { class: "empty" },
    "None so far. A large response that is not cached shows here with the setting that would cache it.")]));
}

/** @param {Dashboard} dashboard */
export function drawUncached({ uncached }) {
  const examples = 2;
  const groups = [...new Set(uncached.map((request) => request.reason))]
    .map((reason) => ({ reason, requests: uncached.filter((request) => request.reason === reason) }))
    .sort((a, b) => b.requests.length - a.requests.length || a.reason.localeCompare(b.reason));
  const shown = groups.map(({ reason, requests }) => {
    const latest = requests.filter((request, i) => requests.findIndex((other) => other.url === request.url) === i).slice(0, examples);
    return html("div", { class: "reason" },
      html("h3", {}, html("span", { class: `tag ${reason.includes("_") ? "error" : ""}` }, `${requests.length} × ${reason}`), requests[0].explanation),
      html("ul", {}, ...latest.map((request) => html("li", {},
        html("span", { class: "url" }, `${request.method} ${request.url}`),
        html("span", {}, `${request.status} · ${duration(request.age_seconds)} ago`)))));
  });
  fill("uncached-summary", uncached.length ? `the latest ${uncached.length}` : "");
  fill("uncached", ...(shown.length ? shown : [html("p", { class: "empty" }, "None so far. A request that cannot be cached shows here with the reason.")]));
}

/** @param {import("./api.js").Traffic} traffic */
export function drawUncachedHosts({ uncached }) {
  const shown = uncached.map(({ host, reason, explanation, requests, bytes: total, remedy }) => html("div", { class: "download" },
    html("h3", {}, html("span", { class: "url" }, host), html("span", { class: "size" }, bytes(total))),
    html("p", { class: "quiet" }, html("span", { class: "tag" }, reason), `${explanation} (${plural(requests, reason === "tunnel" ? "connection" : "request")})`),
    ...remedyOf(remedy)));
  fill("uncached-hosts", ...(shown.length ? shown : [html("p", { class: "empty" },
    "None so far. A host whose traffic is tunnelled or not cached shows here with what would cache it.")]));
}
