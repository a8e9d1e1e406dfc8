// Takes a photo or a video out of the map.

import { ask } from "./api.js";
import { make } from "./dom.js";
import { may, state, update } from "./state.js";
import { hurrySummary } from "./summary.js";

async function remove(id, name, button) {
  if (!confirm(`Remove ${name} from the map? Its stored file is deleted too.`)) return;
  button.disabled = true;
  try {
    await ask(`/v1/images/${id}`, "DELETE");
  } catch (error) {
    button.disabled = false;
    if (error.status !== 404) return alert(`${name} was not removed: ${error.message}`);
  }
  update({ removed: new Set([...state.removed, id]), selected: state.selected === id ? null : state.selected });
  hurrySummary();
}

// Null for a token that may not.
export function removeButton(id, name) {
  const onclick = (event) => remove(id, name, event.currentTarget);
  return may("remove") ? make("button.link.remove", { ariaLabel: `Remove ${name}`, onclick }, "Remove") : null;
}
