// The admin's corrections of the map.

import { ask } from "./api.js";
import { element, make } from "./dom.js";
import { may, state, update, watch } from "./state.js";
import { hurrySummary } from "./summary.js";

// Whether the service has stored the decision.
export async function decide(path, json, method = "POST") {
  const stored = await ask(path, method, json).then(() => true, (error) => alert(`That was not done: ${error.message}`));
  hurrySummary();
  return Boolean(stored);
}

export function misplacedButton(id, name) {
  const onclick = async () => {
    const question = `Refuse this place for ${name} for good? The photo stays, and may be placed elsewhere.`;
    if (confirm(question) && (await decide("v1/misplaced", { image: id }))) update({ selected: null });
  };
  return may("moderate") && make("button.link.misplaced", { onclick }, "It is misplaced");
}

// It is pressed once on each of two photos.
export function overlapButton(id, name) {
  const onclick = async () => {
    const first = state.pairing;
    update({ pairing: first ? null : { id, name } });
    if (!first || first.id === id || !(await decide("v1/overlaps", { images: [first.id, id] }))) return;
    element("pairing").textContent = `${first.name} and ${name} will be matched with full effort.`;
  };
  return may("moderate") && make("button.link.overlap", { ariaLabel: `${name} overlaps another`, onclick }, "Overlaps…");
}

watch(["pairing"], () => {
  element("pairing").textContent = state.pairing ? `Now press “Overlaps…” on the photo that ${state.pairing.name} overlaps.` : "";
});
