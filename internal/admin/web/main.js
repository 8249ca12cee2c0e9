// @ts-check
// Shows the view that the address names, and keeps it fresh while the page is visible.

import { Refusal } from "./api.js";
import { clusterView } from "./cluster.js";
import { byId, fill } from "./dom.js";
import { nodeView } from "./node.js";

/**
 * @typedef {object} View
 * @property {string} name its elements have it as their data-view
 * @property {import("./poller.js").Poller<unknown>} poller
 * @property {() => void} start adds its listeners
 * @property {() => void} draw
 * @property {() => State | undefined} state replaces "Live" or the poller's error
 *
 * @typedef {{text: string, series: string}} State the series gives the colour
 */

const views = [nodeView, clusterView];
let paused = false;

/** @param {View} view @returns {State} */
function stateOf({ poller, state }) {
  const own = state();
  if (poller.error) return own ?? { text: "No answer", series: "error" };
  if (!poller.last) return { text: "Connecting", series: "" };
  if (paused) return { text: "Paused", series: "" };
  return own ?? { text: "Live", series: "local_hit" };
}

/** @param {View} view @returns {string} empty if all is well, or if the view explains it */
function troubleOf({ poller: { error, last }, state }) {
  if (!error || state()) return "";
  const what = error instanceof Refusal ? `The node refused: ${error.message}.` : "The node is not answering. Check that pcached is running.";
  return `${what}${last ? ` These figures are from ${last.at.toLocaleTimeString()}.` : ""}${paused ? "" : " This page keeps trying."}`;
}

/** @param {View} view */
function drawStatus(view) {
  const { text, series } = stateOf(view);
  byId("state").className = `tag ${series}`;
  fill("state", text);
  const trouble = troubleOf(view);
  byId("trouble").hidden = !trouble;
  byId(`${view.name}-view`).classList.toggle("stale", Boolean(trouble));
  fill("trouble", trouble);
}

function update() {
  const shown = views.find(({ name }) => location.hash === `#/${name}`) ?? nodeView;
  for (const view of views) {
    const { name, poller } = view;
    for (const element of document.querySelectorAll(`[data-view=${name}]`)) element.toggleAttribute("hidden", view !== shown);
    byId(`${name}-link`).ariaCurrent = view === shown ? "page" : null;
    // A pause keeps what a view shows, so an empty one still asks once.
    poller.run(view === shown && !document.hidden && !(paused && (poller.last || poller.error)));
  }
  drawStatus(shown);
  shown.draw();
}

byId("pause").addEventListener("click", () => {
  paused = !paused;
  byId("pause").textContent = paused ? "Resume" : "Pause";
  update();
});
document.addEventListener("visibilitychange", update);
addEventListener("hashchange", update);
addEventListener("resize", update);
for (const view of views) {
  view.poller.addEventListener("change", update);
  view.start();
}
update();
