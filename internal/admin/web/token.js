// @ts-check
// Asks for the admin token that the cluster's view needs on another machine, and keeps it for this tab.

import { byId, field, fill } from "./dom.js";

const key = "admin-token";
let kept = "";
try {
  kept = sessionStorage.getItem(key) ?? "";
} catch {
  // A browser may forbid storage. The token then lasts until the page is reloaded.
}

/** @returns {string} empty if none was given */
export const token = () => kept;

/** @param {string} value empty to forget it */
function keep(value) {
  kept = value;
  try {
    if (value) sessionStorage.setItem(key, value);
    else sessionStorage.removeItem(key);
  } catch {
    // As above.
  }
}

/** @param {boolean} refused whether the node wants a token that it was not given */
export function drawTokenPrompt(refused) {
  const appears = refused && byId("unlock").hidden;
  byId("unlock").hidden = !refused;
  byId("forget").hidden = !kept;
  fill("unlock-failure", refused && kept ? "That is not this node's --admin-token." : "");
  if (appears) field("cluster-token").focus();
}

/** @param {() => void} changed is called when the token has been given or forgotten */
export function startTokenPrompt(changed) {
  byId("unlock").addEventListener("submit", (event) => {
    event.preventDefault();
    keep(field("cluster-token").value.trim());
    field("cluster-token").value = "";
    fill("unlock-failure");
    changed();
  });
  byId("forget").addEventListener("click", () => {
    keep("");
    changed();
  });
}
