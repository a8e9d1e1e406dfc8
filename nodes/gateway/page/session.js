// The token: from a link, the form or the last visit. It decides which actions are shown.

import { ask, poll, read, ROOT, useToken } from "./api.js";
import { element } from "./dom.js";
import { may, state, update, watch } from "./state.js";

const KEY = ROOT === "/" ? "token" : `token:${ROOT}`; // one host may serve several sites
let offered = localStorage.getItem(KEY) ?? ""; // null once the service has answered to it

// Of a whole link or of a token alone. A mail program may have escaped it.
const tokenIn = (text) => text.trim().replace(/^.*#token=/, "").replace(/%([2-7][0-9a-f])/gi, (_, code) => String.fromCharCode(parseInt(code, 16)));

// A link may carry the token after its #, which a browser sends to no server.
function takeLink() {
  if (location.hash.startsWith("#token=")) offered = tokenIn(location.hash);
  history.replaceState(null, "", location.pathname + location.search);
}

async function signIn() {
  const token = offered;
  if (token === null) return;
  useToken(token);
  try {
    const access = await read("viewer/access");
    if (token) {
      await ask("viewer/access", "POST"); // pictures are fetched with its cookie
      localStorage.setItem(KEY, token);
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
  if (error.status === 401) offered ??= localStorage.getItem(KEY) ?? "";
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
  offered = tokenIn(element("token").value);
  hurry();
};
element("leave").onclick = async () => {
  await ask("viewer/access", "DELETE").catch(complain);
  localStorage.removeItem(KEY);
  location.reload();
};
addEventListener("storage", (event) => {
  if (event.key === KEY && !event.newValue) useToken("");
  if (event.key === KEY) location.reload(); // another tab has signed in or out
});
element("api").href = `${ROOT}docs`;

watch(["access"], () => {
  element("main").hidden = !state.access;
  element("leave").hidden = !(state.access?.guarded || state.access?.name);
  element("read-only").hidden = may("upload") || state.access?.guarded;
  for (const node of document.querySelectorAll("[data-needs]")) node.hidden = !may(node.dataset.needs);
});
