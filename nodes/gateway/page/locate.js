// Finds where photos were taken.

import { read, send } from "./api.js";
import { element, make, onFiles } from "./dom.js";
import { may, update } from "./state.js";
import { go } from "./tabs.js";
import { count, modelName, place, sentence } from "./words.js";

function found(answer, pose, deviation) {
  const { latitude = null, longitude, height_m: height = null, heading_deg: heading = null } = answer;
  const onclick = () => go("map", pose);
  return [
    make("span.state", { tone: "good" }, `found in ${modelName(answer.model)}`),
    make("small", {}, `by ${count(answer.inliers, "point")}`),
    latitude !== null && make("small", {}, place(latitude, longitude, height, deviation)),
    heading !== null && make("small", {}, `facing ${Math.round(heading)}° from north`),
    may("view") && make("button.link", { onclick }, "Show it on the map"),
  ];
}

async function outcome(file) {
  const [answer] = (await send("v1/locate", [["files", file]])).images;
  if (answer.outcome !== "found") {
    return [make("span.state", { tone: "doubtful" }, answer.outcome), make("small", {}, sentence(answer.cause))];
  }
  const { models } = await read("viewer/progress", "POST", { ids: [], known: "" }); // the order may have changed
  const { id: model = null, deviation_m: deviation } = models.find((one) => one.number === answer.model) ?? {};
  const located = { name: file.name, model, centre: answer.centre, forward: answer.cam_from_world[2].slice(0, 3) };
  const pose = { located, chosen: model, selected: null };
  update(pose);
  return found(answer, pose, deviation);
}

function enter(file) {
  const preview = make("img", { alt: "", src: URL.createObjectURL(file) });
  preview.onload = preview.onerror = () => URL.revokeObjectURL(preview.src);
  const said = make("div", {}, make("span.name", {}, file.name), make("span.state", {}, "being located"));
  element("located").prepend(make("li.row", {}, make("span.thumb", {}, preview), said));
  return { file, said };
}

onFiles(element("queries"), async (files) => {
  for (const { file, said } of files.map(enter)) {
    const lines = await outcome(file).catch((error) => [make("span.state", { tone: "bad" }, error.message)]);
    said.lastChild.replaceWith(...lines.filter(Boolean));
  }
});
