// Which part of the application is shown. It is in the address, so that links, a reload and Back work.

import { ROOT } from "./api.js";
import { element, make, render } from "./dom.js";
import { may, state, update, watch } from "./state.js";

const TABS = {
  map: { title: "Map", needs: ["view"] },
  photos: { title: "Photos", needs: ["view", "upload"] },
  locate: { title: "Locate", needs: ["locate"] },
  export: { title: "Export", needs: ["export"] },
  people: { title: "People", needs: ["moderate"] },
};
const offered = () => Object.keys(TABS).filter((tab) => TABS[tab].needs.some(may));

export function go(tab, changes = {}) {
  if (tab !== state.tab) history.pushState(null, "", `${ROOT}?${tab}`);
  update({ tab, details: false, ...changes });
  element("panel").scrollTop = 0;
}

function followAddress() {
  const usual = location.pathname === ROOT && may("upload") ? "photos" : "map";
  const tab = [location.search.slice(1), usual, "photos"].find((each) => offered().includes(each));
  if (tab) update({ tab, details: false });
}

function link(tab) {
  const onclick = (event) => {
    if (event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    go(tab);
  };
  return make("a", { href: `${ROOT}?${tab}`, onclick }, TABS[tab].title);
}

window.onpopstate = followAddress;
watch(["access"], followAddress);
watch(["access", "tab", "details"], () => {
  render(element("tabs"), offered(), link);
  for (const node of element("tabs").children) node.ariaCurrent = node.search === `?${state.tab}` ? "page" : null;
  for (const section of document.querySelectorAll("section")) section.hidden = section.dataset.tab !== state.tab;
  element("main").dataset.tab = state.tab;
  element("main").classList.toggle("showing-model", state.tab === "map" && !state.details);
  document.title = state.access ? `${TABS[state.tab].title} · covimap` : "covimap";
});
