// @ts-check
// The box that locates or purges a URL. The admin token stays in its field, and is never stored.

import { locate, purge, Refusal } from "./api.js";
import { byId, field, html, roleTag, row, table } from "./dom.js";
import { bytes, memberName, number, percent, plural } from "./format.js";

/** @param {string} url */
const urlText = (url) => html("code", {}, url);

/** @param {string} url */
async function located(url) {
  const holdersShown = 20;
  const { url: canonical, home, rate, holders, pieces } = await locate(url);
  if (!holders.length) return [html("p", {}, "No node holds ", urlText(canonical), `. Its home would be ${memberName(home)}.`)];
  const rows = holders.slice(0, holdersShown).map((holder) => row(urlText(memberName(holder)), roleTag(holder.role), `v${holder.version}`));
  return [
    html("p", {}, urlText(canonical), ` is on ${plural(holders.length, "node")}. Its home is ${memberName(home)}, which counts ${number(rate)} requests a second.`),
    table([holders.length > holdersShown ? `The nearest ${holdersShown} nodes` : "Node", "Role", "Version"], rows),
    ...(pieces ? [
      html("p", {}, `Its body is stored in pieces. The cluster has ${bytes(pieces.held_bytes)} of ${bytes(pieces.bytes)}, or ${percent(pieces.held_bytes, pieces.bytes)}.`),
      table(["Node", "Pieces"], pieces.holders.slice(0, holdersShown).map((holder) => row(urlText(memberName(holder)), bytes(holder.bytes)))),
    ] : []),
  ];
}

/** @param {string} url */
async function purged(url) {
  const answer = await purge(url, field("token").value.trim());
  if (answer.held === 0) {
    const wildcard = answer.url.includes("*") ? " A * is not a wildcard: a purge takes one exact URL." : "";
    return [html("p", {}, "No node held ", urlText(answer.url), `, as ${plural(answer.nodes, "node")} confirmed.${wildcard}`)];
  }
  return [html("p", {}, "Purged ", urlText(answer.url), `, as ${plural(answer.nodes, "node")} confirmed.`)];
}

/** @param {unknown} error */
function explain(error) {
  if (!(error instanceof Refusal)) return "The node did not answer.";
  if (error.status !== 401) return `The node refused: ${error.message}.`;
  byId("authorise").hidden = false;
  field("token").focus();
  return field("token").value
    ? "That is not this node's --admin-token."
    : "To purge from another machine, enter the node's --admin-token. If it has none, purge from its own machine.";
}

/** Counts the questions, so that a slow answer never replaces a later one. */
let asked = 0;

/** @param {(url: string) => Promise<HTMLElement[]>} action */
async function ask(action) {
  const turn = ++asked;
  byId("answer").replaceChildren(html("p", { class: "quiet" }, "Asking the cluster…"));
  const answer = await action(field("url").value).catch((error) => [html("p", { class: "failed" }, explain(error))]);
  if (turn === asked) byId("answer").replaceChildren(...answer);
}

export function startLookup() {
  byId("lookup").addEventListener("submit", (event) => {
    event.preventDefault();
    ask(event.submitter?.id === "purge" ? purged : located);
  });
  byId("authorise").addEventListener("submit", (event) => {
    event.preventDefault();
    byId("purge").click();
  });
  byId("hottest").addEventListener("click", async (event) => {
    const url = /** @type {Element} */ (event.target).closest("button")?.dataset.url;
    if (!url) return;
    field("url").value = url;
    byId("answer").focus({ preventScroll: true });
    await ask(located);
    byId("lookup").parentElement?.scrollIntoView({ block: "nearest" });
  });
}
