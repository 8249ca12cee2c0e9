// @ts-check
// The cluster's members, and those whose part an answer lacks.

import { cell, figure, fill, html, table } from "./dom.js";
import { bytes, memberName, number, plural, sum } from "./format.js";

/** @typedef {import("./api.js").Described} Described */

/** A silent member cannot say its name, so this keeps the last one heard, by id. @type {Map<string, string>} */
const names = new Map();

/** @type {Record<string, string>} */
const reasons = {
  silent: "Did not answer. It may be down or cut off, or have left.",
  "earlier release": "Runs an earlier release, which cannot answer.",
};

/** @param {string} subject what lacks them @param {import("./api.js").Missing[]} missing may have repeats @returns {HTMLElement[]} */
export function missingNote(subject, missing) {
  const members = [...new Map(missing.map((member) => [member.id, member])).values()];
  if (!members.length) return [];
  return [
    html("h3", {}, `${subject} lacks ${plural(members.length, "member")}`),
    html("ul", {}, ...members.map((member) => html("li", {},
      html("code", {}, `${names.get(member.id) ?? ""} ${memberName(member)}`.trim()), " ",
      html("span", { class: "quiet" }, reasons[member.why] ?? member.why)))),
  ];
}

/** @param {Described[]} members @returns {HTMLElement[]} */
export function memberFigures(members) {
  const silent = members.filter((member) => !member.answered).length;
  const releases = new Set(members.filter((member) => member.answered).map((member) => member.release));
  return [
    figure("held", "Held, with all copies", bytes(sum(members.map((member) => member.held_bytes))), `${bytes(sum(members.map((member) => member.pinned_bytes)))} pinned`),
    figure("member-count", "Members", number(members.length),
      silent ? `${number(silent)} did not answer` : releases.size > 1 ? `on ${releases.size} releases` : "none is missing"),
  ];
}

/** @param {Described} member @returns {string} */
const nameOf = ({ id }) => names.get(id) ?? (id ? `…${id.slice(-6)}` : "this node");

/** @param {Described} member @returns {HTMLElement} */
function memberRow(member) {
  /** @param {number} value @param {string} unit */
  const size = (value, unit) => (member.answered ? cell(bytes(value), unit) : html("td", { class: "unknown" }, "–"));
  return html("tr", {},
    html("td", { title: member.id }, nameOf(member)),
    html("td", { title: member.addresses.join("\n") }, html("code", {}, member.addresses[0] ?? "–")),
    html("td", {}, member.answered ? member.release || "–" : html("span", { class: "tag miss" }, "no answer")),
    html("td", { class: "weight" }, number(member.weight)),
    size(member.held_bytes, "held"), size(member.pinned_bytes, "pinned"), size(member.served_bytes, "to clients"), size(member.shared_bytes, "to peers"));
}

/** @param {Described[]} members */
export function drawMembers(members) {
  for (const { id, name } of members) if (name) names.set(id, name);
  const { compare } = new Intl.Collator("en", { numeric: true });
  const sorted = [...members].sort((a, b) => compare(nameOf(a), nameOf(b)) || compare(a.addresses[0] ?? "", b.addresses[0] ?? ""));
  fill("roster", table(["Name", "Address", "Release", "Weight", "Held", "Pinned", "Served to clients", "Sent to peers"], sorted.map(memberRow)));
}
