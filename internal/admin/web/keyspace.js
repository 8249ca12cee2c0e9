// @ts-check
// The key space as a ring, with key zero at the top.

import { byId, fill, html, svg } from "./dom.js";
import { memberName, percent, plural } from "./format.js";

const radius = 120;

/** @param {string} key in hex */
const prefixOf = (key) => parseInt(key.slice(0, 8), 16);

/** @param {string} key @param {number} distance from the centre */
function place(key, distance = radius) {
  const angle = (2 * Math.PI * prefixOf(key)) / 2 ** 32;
  return { cx: distance * Math.sin(angle), cy: -distance * Math.cos(angle) };
}

/** @param {import("./api.js").Dashboard} dashboard */
export function drawKeySpace({ key_space: space, status, hottest }) {
  const self = place(space.key);
  const share = percent(space.share, 1);
  const kind = (/** @type {{link: boolean}} */ peer) => (peer.link ? "revalidated" : "peer_hit");
  const name = (/** @type {typeof space.peers[0]} */ peer) => memberName(peer) + (peer.link ? ", link" : "");
  fill("ring", svg("svg", { viewBox: "-140 -140 280 280", role: "img", "aria-label": `This node is home to ${share} of all keys` },
    svg("circle", { class: "track", r: radius }),
    // A node's keys are scattered all round the ring, so the arc shows only how many they are.
    svg("circle", { class: "own", r: radius, transform: "rotate(-90)", pathLength: 1, "stroke-dasharray": `${space.share} 1` }),
    ...space.peers.map((peer) => {
      const { cx, cy } = place(peer.key);
      return svg("path", { class: `chord ${kind(peer)}`, d: `M${self.cx},${self.cy} Q${(self.cx + cx) / 5},${(self.cy + cy) / 5} ${cx},${cy}` });
    }),
    ...hottest.map((object) => svg("circle", { class: "mark miss", r: 2.5, ...place(object.key, radius + 14) }, svg("title", {}, object.url))),
    ...space.peers.map((peer) =>
      svg("circle", { class: `mark member ${kind(peer)}`, r: space.peers.length > 40 ? 4 : 6, ...place(peer.key) }, svg("title", {}, name(peer)))),
    svg("circle", { class: "mark member local_hit", r: 9, ...self }, svg("title", {}, "This node")),
    svg("text", { class: "figure", y: 2, "text-anchor": "middle" }, share),
    svg("text", { y: 20, "text-anchor": "middle" }, "of keys have their home here"),
  ));

  const routes = plural(status.peers, "peer") + (status.links ? ` and ${plural(status.links, "link")}` : "");
  let summary = `Each node is home to a share of the URLs that follows its weight. This node is connected to ${routes}.`;
  if (!status.id) summary = "This node works alone. To share a cache, give each node the same PCACHE_SECRET (from “pcached secret”) and --join.";
  else if (!status.peers) summary = `No other member is in reach. Others can join with the same secret and --join ${status.addresses[0] ?? "this node's address"}.`;
  fill("ring-summary", summary);
  byId("members").hidden = !space.peers.length;
  fill("peers", ...space.peers.map((peer) => html("li", { class: `url swatch ${kind(peer)}` }, name(peer))));
}
