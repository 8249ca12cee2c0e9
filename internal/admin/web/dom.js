// @ts-check
// Builds elements. A string always becomes text, and never markup.

/** @typedef {Node | string} Child @typedef {Record<string, string | number>} Attributes */

/** @template {Element} E @param {E} element @param {Attributes} attributes @param {Child[]} children */
function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export const html = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id */
export const field = (id) => /** @type {HTMLInputElement} */ (byId(id));

/**
 * Replaces an element's content, unless that would change nothing, or take the focus or a selection away.
 * @param {string} id @param {Child[]} children
 */
export function fill(id, ...children) {
  const target = byId(id);
  const selection = getSelection();
  if (target.contains(document.activeElement) || (selection?.type === "Range" && target.contains(selection.anchorNode))) return;
  const next = build(/** @type {HTMLElement} */ (target.cloneNode()), {}, children);
  if (!next.isEqualNode(target)) target.replaceChildren(...next.childNodes);
}

/** @param {string[]} headings @param {HTMLElement[]} rows */
export const table = (headings, rows) =>
  html("table", {}, html("thead", {}, html("tr", {}, ...headings.map((text) => html("th", { scope: "col" }, text)))), html("tbody", {}, ...rows));

/** @param {Child[]} cells */
export const row = (...cells) => html("tr", {}, ...cells.map((cell) => html("td", {}, cell)));

/** @param {string} role */
export const roleTag = (role) => html("span", { class: `tag ${{ home: "local_hit", replica: "peer_hit" }[role] ?? ""}` }, role);

/** A narrow table has no headings, and shows the unit instead. @param {string} value @param {string} unit */
export const cell = (value, unit) => html("td", { "data-unit": ` ${unit}` }, value);

/** @param {string} id @param {string} name @param {string} value @param {string} note */
export const figure = (id, name, value, note) =>
  html("div", {}, html("dt", { class: "quiet" }, name), html("dd", { id, class: "figure" }, value), html("dd", { class: "quiet" }, note));

/** A long URL gives way in its folders, so that its file's name shows. @param {string} url @returns {HTMLElement[]} */
export function urlParts(url) {
  const shown = url.replace(/^https?:\/\//, "");
  const cut = Math.max(shown.split("?")[0].replace(/\/$/, "").lastIndexOf("/"), 0);
  return [html("span", { class: "folder" }, shown.slice(0, cut)), html("span", { class: "file" }, shown.slice(cut))];
}
