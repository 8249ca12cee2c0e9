// @ts-check
// Hit ratio and bandwidth over time.

import { byId, fill, svg } from "./dom.js";
import { bytes, duration, percent, plural } from "./format.js";

/**
 * What happened between two samples. `from` and `to` are seconds ago, and `saved` and `fetched` bytes a second.
 * @typedef {{from: number, to: number, requests: number, hits: number, saved: number, fetched: number}} Step
 */

/** @param {import("./api.js").Sample[]} history @param {number} span @returns {Step[]} */
function stepsOf(history, span) {
  const now = history[history.length - 1].seconds;
  // A step that has only just begun is too short to give a rate, so it joins the one before.
  const samples = history.filter((sample, i) => i === 0 || i === history.length - 1 || now - sample.seconds > span / 120);
  return samples.slice(1).map((after, i) => {
    const before = samples[i];
    const seconds = Math.max(after.seconds - before.seconds, 1);
    return {
      from: Math.min(now - before.seconds, span), to: now - after.seconds,
      requests: after.requests - before.requests, hits: after.hits - before.hits,
      saved: (after.saved_bytes - before.saved_bytes) / seconds, fetched: (after.origin_bytes - before.origin_bytes) / seconds,
    };
  }).filter((step) => step.to < span);
}

/** A chart's scales and axes, at the size that its element has now. */
class Frame {
  /** @param {string} id @param {number} span @param {number} top @param {(value: number) => string} label */
  constructor(id, span, top, label) {
    const { clientWidth: width, clientHeight: height } = byId(id);
    const left = 60;
    this.id = id;
    this.size = { width, height };
    this.x = (/** @type {number} */ ago) => left + (width - left - 2) * (1 - ago / span);
    this.y = (/** @type {number} */ value) => 8 + (height - 30) * (1 - value / top);
    this.axes = [0, top / 2, top].flatMap((value) => [
      svg("line", { class: "grid", x1: left, x2: width, y1: this.y(value), y2: this.y(value) }),
      svg("text", { x: left - 8, y: this.y(value) + 4, "text-anchor": "end" }, label(value)),
    ]);
    const parts = width < 420 ? 1 : 5;
    for (let part = 0; part <= parts; part++) {
      const ago = (span * part) / parts;
      this.axes.push(svg("text", { x: this.x(ago), y: height - 4, "text-anchor": ago ? "middle" : "end" }, ago ? `−${duration(ago)}` : "now"));
    }
  }

  /** @param {Step} step @param {number} low @param {number} high @param {string} kind */
  bar(step, low, high, kind) {
    const width = Math.max(this.x(step.to) - this.x(step.from) - 1, 1);
    return svg("rect", { class: kind, x: this.x(step.from), width, y: this.y(high), height: this.y(low) - this.y(high) });
  }

  /** @param {Step} step @param {number} top @param {string} text */
  tooltip(step, top, text) {
    return svg("g", {}, svg("title", {}, `${duration(step.from)} ago: ${text}`), this.bar(step, 0, top, "step"));
  }

  /** @param {string} description @param {Element[]} marks */
  draw(description, marks) {
    const empty = svg("text", { x: (this.size.width + 60) / 2, y: 44, "text-anchor": "middle" }, "No traffic in this time");
    fill(this.id, svg("svg", { ...this.size, role: "img", "aria-label": description }, ...this.axes, ...(marks.length ? marks : [empty])));
  }
}

/** @param {Step[]} steps @param {number} span */
function drawRatio(steps, span) {
  const frame = new Frame("ratio-chart", span, 1, (value) => percent(value, 1));
  // With no requests there is no ratio, so the line breaks.
  /** @type {Step[][]} */
  const runs = [[]];
  for (const step of steps) {
    if (step.requests) runs[runs.length - 1].push(step);
    else runs.push([]);
  }
  const marks = runs.filter((run) => run.length).flatMap((run) => {
    const point = (/** @type {Step} */ step, ago = (step.from + step.to) / 2) => `${frame.x(ago)},${frame.y(step.hits / step.requests)}`;
    const first = run[0], last = run[run.length - 1];
    const line = [point(first, first.from), ...run.map((step) => point(step)), point(last, last.to)].join(" ");
    return [
      svg("polygon", { class: "area local_hit", points: `${frame.x(first.from)},${frame.y(0)} ${line} ${frame.x(last.to)},${frame.y(0)}` }),
      svg("polyline", { class: "line local_hit", points: line }),
      ...run.map((step) => frame.tooltip(step, 1, `${percent(step.hits, step.requests)} of ${plural(step.requests, "request")}`)),
    ];
  });
  const hits = steps.reduce((sum, step) => sum + step.hits, 0);
  const requests = steps.reduce((sum, step) => sum + step.requests, 0);
  const summary = requests ? `${percent(hits, requests)} in the last ${duration(span)}` : "";
  fill("ratio-summary", summary);
  frame.draw(`Hit ratio over time. ${summary}`, marks);
}

/** @param {Step[]} steps @param {number} span */
function drawBandwidth(steps, span) {
  const rate = (/** @type {number} */ value) => `${bytes(value)}/s`;
  const peak = Math.max(0, ...steps.map((step) => step.saved + step.fetched));
  const magnitude = 10 ** Math.floor(Math.log10(Math.max(peak, 1000)));
  const top = magnitude * ([1, 2, 3, 4, 6, 8].find((factor) => factor * magnitude >= peak) ?? 10);
  const frame = new Frame("bandwidth-chart", span, top, rate);
  frame.draw(`Bandwidth over time, with a peak of ${rate(peak)}`, steps.filter((step) => step.saved + step.fetched > 0).flatMap((step) => [
    frame.bar(step, 0, step.fetched, "mark miss"),
    frame.bar(step, step.fetched, step.fetched + step.saved, "mark local_hit"),
    frame.tooltip(step, top, `${rate(step.saved)} saved, ${rate(step.fetched)} from origins`),
  ]));
}

/** @param {import("./api.js").Sample[]} history @param {number} span in seconds */
export function drawCharts(history, span) {
  const steps = stepsOf(history, span);
  drawRatio(steps, span);
  drawBandwidth(steps, span);
}
