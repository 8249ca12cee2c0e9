// @ts-check
// What the cluster saved of the uplink: in total, by host and by file.

import { figure, fill, html, table, urlParts } from "./dom.js";
import { bytes, number, percent } from "./format.js";

/** @typedef {import("./api.js").Traffic} Traffic @typedef {import("./api.js").NamedTraffic} NamedTraffic */

/** @param {import("./api.js").Totals} totals @returns {number} the bytes that clients were sent */
const served = (totals) => totals.saved_bytes + totals.fetched_bytes + totals.uncached_bytes;

/** @param {Traffic} traffic @returns {HTMLElement[]} */
export function trafficFigures(traffic) {
  const { saved_bytes: saved, fetched_bytes: fetched, uncached_bytes: uncached } = traffic;
  return [
    figure("uplink-saved", "Uplink saved", bytes(saved), served(traffic) ? `${percent(saved, served(traffic))} of ${bytes(served(traffic))} served` : "nothing served yet"),
    figure("uplink-used", "From origins", bytes(fetched + uncached), `${bytes(uncached)} of it not cached`),
  ];
}

/** @param {number} part @param {number} whole @returns {HTMLElement} */
function bar(part, whole) {
  const element = html("div", { class: "bar local_hit" });
  element.style.width = `${whole ? (100 * part) / whole : 0}%`;
  return element;
}

/** @param {string[]} headings @param {NamedTraffic[]} rows with the most saved first @param {(name: string) => HTMLElement[]} label */
const savings = (headings, rows, label) => table(headings, rows.map(({ name, saved_bytes: saved, requests }) => html("tr", {},
  html("td", {}, html("span", { class: "url", title: name }, ...label(name)), bar(saved, rows[0].saved_bytes)),
  html("td", {}, bytes(saved)),
  html("td", { class: "quiet" }, number(requests)))));

/** @param {Traffic} traffic */
export function drawSavings({ hosts, files }) {
  fill("by-host", hosts.length
    ? savings(["Host", "Saved", "Requests"], hosts, (host) => [html("span", {}, host)])
    : html("p", { class: "empty" }, "None so far. A host shows here once a client's download from it is stored."));
  // A file's first fetch is not counted, so its requests are all hits.
  fill("by-file", files.length
    ? savings(["URL", "Saved", "Hits"], files, urlParts)
    : html("p", { class: "empty" }, "None so far. A file shows here once it is served from the cache."));
}
