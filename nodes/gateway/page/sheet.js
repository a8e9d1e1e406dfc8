// On a phone, the one line under the model. It says what matters most, and opens the panel.

import { element, make, render } from "./dom.js";
import { thumbnail } from "./pictures.js";
import { models, shownModel, state, update, watch } from "./state.js";
import { count, isJudged, modelTitle, verdict } from "./words.js";

function gist() {
  const [{ selection, scene }, model] = [state, shownModel()];
  if (selection) {
    const line = `${count(selection.points.length / 3, "point")}, ${count(selection.neighbour_count, "neighbour")}`;
    return { title: selection.name, line };
  }
  if (!model) return { title: "No model yet" };
  const { words, tone } = verdict(model.quality);
  const sizes = [
    [isJudged(model.quality) && model.quality.findings.length, "finding"],
    [models().length - 1, "other model"],
    [scene?.weak.length, "weak camera"],
    [scene?.edges.length, "place", " to go on from"],
  ];
  const line = sizes.filter(([size]) => size).map(([size, noun, rest = ""]) => count(size, noun) + rest).join(", ");
  return { title: `${modelTitle(model.number)}: ${words}`, tone, line };
}

const BUILDERS = {
  image: (id) => thumbnail({ id, placed: false }),
  gist: ({ title, tone, line }) => make("div", {}, make("b.name", { tone }, title), make("small", {}, line)),
  action: (open) => make("span", {}, open ? "Close" : "Details"),
};

element("sheet").onclick = () => update({ details: !state.details });
watch(["summary", "chosen", "scene", "selection", "details"], () => {
  const parts = [state.selection && ["image", state.selection.id], ["gist", gist()], ["action", state.details]];
  render(element("sheet"), parts.filter(Boolean), ([kind, data]) => BUILDERS[kind](data));
  element("sheet").ariaExpanded = String(state.details);
});
