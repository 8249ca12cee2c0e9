// @ts-check
// The search of what the cluster stores. It asks when the reader does, and is never polled.

import { objects, Refusal } from "./api.js";
import { byId, cell, field, html, table } from "./dom.js";
import { bytes, number } from "./format.js";
import { missingNote } from "./members.js";
import { token } from "./token.js";

const pageRows = 15;
/** The node's pages are larger than ours, so that most turns need no broadcast. */
const batchRows = 60;
/** The node's pages may be empty, so a rare text could otherwise cause broadcasts for minutes. */
const batchesPerClick = 8;

/**
 * @typedef {object} Search
 * @property {import("./api.js").Filter} filter
 * @property {import("./api.js").Listed[]} found
 * @property {import("./api.js").Missing[]} missing
 * @property {string | undefined} next where the node goes on, until all is found
 * @property {number} first the index of the first row shown
 * @property {boolean} busy
 */

/** @type {Search | undefined} */
let current;

/** @param {import("./api.js").Listed} object @returns {HTMLElement} */
function objectRow({ url, redacted, bytes: size, copies, pinned }) {
  return html("tr", {},
    html("td", {}, html("span", { class: "url" }, url),
      ...(redacted ? [" ", html("span", { class: "tag", title: "A part that may hold a secret is hidden" }, "redacted")] : [])),
    html("td", {}, bytes(size)),
    copies ? cell(number(copies), copies === 1 ? "copy" : "copies") : html("td", {}, html("span", { class: "tag miss", title: "No node has some of its pieces" }, "partial")),
    pinned ? html("td", {}, html("span", { class: "tag peer_hit" }, "pinned")) : html("td", { class: "unknown" }, "–"));
}

/** @param {Search} search @returns {boolean} whether the node may have more for the page that is shown */
const unfinished = ({ found, first, next }) => Boolean(next) && found.length < first + pageRows;

/** @param {Search} search @returns {string} */
function summary({ filter, found, first, next }) {
  if (found.length > first) {
    return `${number(first + 1)}–${number(Math.min(first + pageRows, found.length))} of ${next ? "at least " : ""}${number(found.length)}`;
  }
  if (next) return "Nothing in the part searched so far.";
  if (first) return "There are no more.";
  return filter.search || filter.prefix ? "Nothing stored matches." : "Nothing is stored yet.";
}

/** @param {string} text @param {string} kind its class */
const say = (text, kind) => byId("search-state").replaceChildren(html("span", { class: kind }, text));

/** @param {Search} search */
function draw(search) {
  const { found, first, next, missing } = search;
  const rows = found.slice(first, first + pageRows).map(objectRow);
  byId("found").replaceChildren(...(rows.length ? [table(["URL", "Size", "Copies", "Pinned"], rows)] : []));
  byId("search-missing").replaceChildren(...missingNote("This list", missing));
  field("previous").disabled = first === 0;
  field("next").disabled = !next && found.length <= first + pageRows;
  byId("next").textContent = unfinished(search) ? "Search further" : "Next";
  byId("pages").hidden = field("previous").disabled && field("next").disabled;
  say(summary(search), "quiet");
}

/** Shows the page that starts at a row, and asks for what it lacks. @param {Search} search @param {number} first */
async function turnTo(search, first) {
  if (search.busy) return;
  search.busy = true;
  search.first = first;
  let failure = "";
  try {
    for (let batch = 0; batch < batchesPerClick && search === current && unfinished(search); batch++) {
      say("Asking the cluster…", "quiet");
      const page = await objects({ ...search.filter, from: search.next ?? "", limit: String(batchRows) }, token());
      search.found.push(...page.objects);
      search.missing.push(...page.missing);
      search.next = page.next;
    }
  } catch (error) {
    failure = error instanceof Refusal ? `The node refused: ${error.message}.` : "The node did not answer.";
  }
  search.busy = false;
  if (search !== current) return;
  draw(search);
  if (!failure) return;
  say(failure, "failed");
  if (!search.found.length) byId("pages").hidden = true;
}

function begin() {
  const filter = { search: field("search-text").value.trim(), prefix: field("search-prefix").value.trim() };
  current = { filter, found: [], missing: [], next: "0", first: 0, busy: false };
  turnTo(current, 0);
}

/** Lists a first page, unless there has been a search. */
export function searchOnce() {
  if (!current) begin();
}

export function clearSearch() {
  current = undefined;
  for (const id of ["found", "search-missing", "search-state"]) byId(id).replaceChildren();
  byId("pages").hidden = true;
}

export function startSearch() {
  byId("search").addEventListener("submit", (event) => {
    event.preventDefault();
    begin();
  });
  byId("previous").addEventListener("click", () => current && turnTo(current, current.first - pageRows));
  byId("next").addEventListener("click", () => current && turnTo(current, current.first + (unfinished(current) ? 0 : pageRows)));
}
