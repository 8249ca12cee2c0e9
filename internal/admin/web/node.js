// @ts-check
// The view of this node.

import { dashboard } from "./api.js";
import { drawCharts } from "./charts.js";
import { byId, field } from "./dom.js";
import { drawKeySpace } from "./keyspace.js";
import { startLookup } from "./lookup.js";
import { drawFigures, drawHottest, drawSources, drawWelcome } from "./panels.js";
import { Poller } from "./poller.js";
import { drawLargeUncached, drawUncached } from "./uncached.js";

const periodMs = 2000;

/** @returns {Promise<import("./api.js").Dashboard & {span: number}>} */
async function ask() {
  const span = Number(field("span").value);
  return { ...(await dashboard(span)), span };
}

const poller = new Poller(ask, periodMs);

/** @type {import("./main.js").View} */
export const nodeView = {
  name: "node",
  poller,
  start() {
    byId("span").addEventListener("change", () => poller.askNow());
    startLookup();
  },
  draw() {
    const news = poller.last?.news;
    byId("node-view").hidden = !news;
    if (!news) return;
    for (const panel of [drawWelcome, drawFigures, drawSources, drawHottest, drawLargeUncached, drawUncached, drawKeySpace]) panel(news);
    drawCharts(news.history, news.span);
  },
  state: () => (poller.error || poller.last?.news.status.ready ? undefined : { text: "Serving, not joined yet", series: "miss" }),
};
