// @ts-check
// The view of the whole cluster.

import { members, Refusal, traffic } from "./api.js";
import { byId, fill } from "./dom.js";
import { drawMembers, memberFigures, missingNote } from "./members.js";
import { Poller } from "./poller.js";
import { clearSearch, searchOnce, startSearch } from "./search.js";
import { drawTokenPrompt, startTokenPrompt, token } from "./token.js";
import { drawSavings, trafficFigures } from "./traffic.js";
import { drawUncachedHosts } from "./uncached.js";

/** Every question is a broadcast to all the members. */
const periodMs = 10_000;

/** @returns {Promise<{traffic: import("./api.js").Traffic, roster: import("./api.js").Members}>} */
async function ask() {
  const [totals, roster] = await Promise.all([traffic(token()), members(token())]);
  return { traffic: totals, roster };
}

const poller = new Poller(ask, periodMs);

/** @returns {boolean} */
const needsToken = () => poller.error instanceof Refusal && poller.error.status === 401;

/** @type {import("./main.js").View} */
export const clusterView = {
  name: "cluster",
  poller,
  start() {
    startTokenPrompt(() => poller.askNow());
    startSearch();
  },
  draw() {
    // What a token showed goes with it.
    if (needsToken()) poller.last = undefined;
    const news = poller.last?.news;
    drawTokenPrompt(needsToken());
    byId("cluster-panels").hidden = !news;
    byId("cluster-waiting").hidden = Boolean(poller.last || poller.error);
    if (!news) {
      clearSearch();
      return;
    }
    fill("cluster-figures", ...trafficFigures(news.traffic), ...memberFigures(news.roster.members));
    drawSavings(news.traffic);
    drawMembers(news.roster.members);
    drawUncachedHosts(news.traffic);
    fill("cluster-missing", ...missingNote("This view", [...news.traffic.missing, ...news.roster.missing]));
    searchOnce();
  },
  state: () => (needsToken() ? { text: "Needs the token", series: "miss" } : undefined),
};
