// Takes a photo or a video out of the map.

import { ask } from "./api.js";
import { element, make } from "./dom.js";
import { may, state, update } from "./state.js";
import { hurrySummary } from "./summary.js";

async function remove(id, name, button) {
  const bar = may("moderate") && element("bar").checked;
  if (!confirm(`Remove ${name} from the map? Its stored file is deleted too${bar ? ", and refused from now on" : ""}.`)) return;
  button.disabled = true;
  try {
    await ask(`v1/images/${id}?${new URLSearchParams({ name, bar })}`, "DELETE");
  } catch (error) {
    button.disabled = false;
    if (error.status !== 404) return alert(`${name} was not removed: ${error.message}`);
  }
  update({ removed: new Set([...state.removed, id]), selected: state.selected === id ? null : state.selected });
  hurrySummary();
}

// Null for a token that may not. `name` is the one in the map, which a copy's may differ from.
export function removeButton(id, name, own = false) {
  const onclick = (event) => remove(id, name, event.currentTarget);
  const words = may("remove") ? "Remove" : own && "Withdraw";
  return words ? make("button.link.remove", { ariaLabel: `${words} ${name}`, onclick }, words) : null;
}
