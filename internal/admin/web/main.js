// @ts-check
// Asks the node for news while the page is in view, and draws it.

import { dashboard, Refusal } from "./api.js";
import { drawCharts } from "./charts.js";
import { byId, field, fill } from "./dom.js";
import { drawKeySpace } from "./keyspace.js";
import { startLookup } from "./lookup.js";
import { drawFigures, drawHottest, drawSources, drawWelcome } from "./panels.js";
import { drawLargeUncached, drawUncached } from "./uncached.js";

const periodMs = 2000;
const main = /** @type {HTMLElement} */ (document.querySelector("main"));

/** @type {{news: import("./api.js").Dashboard, span: number, at: Date} | undefined} */
let last;
let paused = false;
let timer = 0;
/** Counts the refreshes, so that only the latest draws and sets the next. */
let turns = 0;

/** @param {string} text @param {string} series whose colour it takes */
function showState(text, series) {
  byId("state").className = `tag ${series}`;
  fill("state", text);
}

/** @param {string} text empty once all is well */
function showTrouble(text) {
  byId("trouble").hidden = !text;
  main.classList.toggle("stale", Boolean(text));
  fill("trouble", text);
}

function draw() {
  if (!last) return;
  main.hidden = false;
  for (const panel of [drawWelcome, drawFigures, drawSources, drawHottest, drawLargeUncached, drawUncached, drawKeySpace]) panel(last.news);
  drawCharts(last.news.history, last.span);
}

async function refresh() {
  clearTimeout(timer);
  if (document.hidden && last) return;
  const turn = ++turns;
  const span = Number(field("span").value);
  const news = await dashboard(span).catch((/** @type {Error} */ error) => error);
  if (turn !== turns) return;
  if (!paused) timer = setTimeout(refresh, periodMs);
  if (news instanceof Error) {
    const what = news instanceof Refusal ? `The node refused: ${news.message}.` : "The node is not answering. Check that pcached is running.";
    showState("No answer", "error");
    showTrouble(`${what}${last ? ` These figures are from ${last.at.toLocaleTimeString()}.` : ""}${paused ? "" : " This page keeps trying."}`);
    return;
  }
  last = { news, span, at: new Date() };
  if (paused) showState("Paused", "");
  else if (news.status.ready) showState("Live", "local_hit");
  else showState("Serving, not joined yet", "miss");
  showTrouble("");
  draw();
}

byId("pause").addEventListener("click", () => {
  paused = !paused;
  byId("pause").textContent = paused ? "Resume" : "Pause";
  refresh();
});
byId("span").addEventListener("change", refresh);
document.addEventListener("visibilitychange", () => paused || refresh());
addEventListener("resize", draw);
startLookup();
refresh();
