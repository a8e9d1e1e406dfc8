// The masks that go with an upload. Files are sent one at a time, so each is given its own here.

import { element } from "./dom.js";

const stem = (name) => name.replace(/\.[^.]*$/, "").toLowerCase();

// The names that the service takes, best first.
function ownMask(file) {
  const [whole, bare] = [file.name.toLowerCase(), stem(file.name)];
  const wanted = [whole, bare, `${whole}.mask`, `${bare}.mask`, `${bare}_mask`];
  return wanted.flatMap((name) => [...element("masks").files].filter((mask) => stem(mask.name) === name))[0];
}

// The `parts` of the request, and a `remark` for the list.
export function masksOf(file) {
  const [own, common] = [ownMask(file), element("mask").files[0]];
  const parts = [["masks", own], ["mask", common]].filter(([, mask]) => mask);
  const used = parts.length ? `masked by ${parts.map(([, mask]) => mask.name).join(" and ")}` : "";
  const missing = element("masks").files.length && !own ? "no mask is named after it" : "";
  return { parts, remark: [used, missing].filter(Boolean).join("; ") };
}

function showUse() {
  const inUse = element("masks").files.length + element("mask").files.length;
  element("masking").firstElementChild.textContent = inUse ? `Masks: ${inUse} in use` : "Masks";
}

element("masking").onchange = showUse;
element("unmask").onclick = () => {
  element("masks").value = element("mask").value = "";
  showUse();
};
