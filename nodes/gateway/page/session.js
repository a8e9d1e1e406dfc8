// The token: from a link, the form or the last visit. It decides which actions are shown.

import { ask, poll, read, useToken } from "./api.js";
import { element } from "./dom.js";
import { may, state, update, watch } from "./state.js";

let offered = localStorage.getItem("token") ?? ""; // null once the service has answered to it

// A link may carry the token after its #, which a browser sends to no server.
function takeLink() {
  offered = location.hash.match(/^#token=(.+)/)?.[1] ?? offered;
  history.replaceState(null, "", location.pathname + location.search);
}

async function signIn() {
  const token = offered;
  if (token === null) return;
  useToken(token);
  try {
    const access = await read("/viewer/access");
    if (access.guarded && token) {
      await ask("/v1/session", "POST"); // pictures are fetched with its cookie
      localStorage.setItem("token", token);
    }
    element("login").hidden = true;
    update({ access, trouble: "" });
  } catch (error) {
    if (error.status !== 401) throw error;
    element("login").hidden = false;
    update({ access: null, summary: null, trouble: token ? "That token is not valid." : "" });
    if (!token) element("counts").replaceChildren();
  }
  if (offered === token) offered = null;
}

// For whatever asks again by itself.
export function complain(error) {
  if (error.status === 401) offered ??= localStorage.getItem("token") ?? "";
  else update({ trouble: error.status ? `${error.message}. Trying again…` : "The service does not answer. Trying again…" });
  if (error.status === undefined) reportError(error);
}

takeLink();
const hurry = poll(signIn, complain);

window.onhashchange = () => {
  takeLink();
  hurry();
};
element("login").onsubmit = (event) => {
  event.preventDefault();
  offered = element("token").value.trim();
  hurry();
};
element("leave").onclick = async () => {
  await ask("/viewer/access", "DELETE").catch(complain);
  localStorage.removeItem("token");
  location.reload();
};

watch(["access"], () => {
  element("main").hidden = !state.access;
  element("leave").hidden = !state.access?.guarded;
  element("read-only").hidden = may("upload") || state.access?.guarded;
  for (const node of document.querySelectorAll("[data-needs]")) node.hidden = !may(node.dataset.needs);
});
