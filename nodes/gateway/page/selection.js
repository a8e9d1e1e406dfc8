// The selected camera: its photo, its points and its neighbours.

import { read } from "./api.js";
import { element, make, render } from "./dom.js";
import { misplacedButton, overlapButton } from "./moderation.js";
import { picture, row } from "./pictures.js";
import { removeButton } from "./removal.js";
import { complain } from "./session.js";
import { shownModel, state, update, watch } from "./state.js";
import { count, metres, place, sentence } from "./words.js";

const PHOTO_PX = 800;
let asked = 0;

// It is asked for again with each new scene, since it moves with its model, and goes when the image is removed.
async function refresh() {
  const [image, turn] = [state.selected, (asked += 1)];
  if (image === null) return update({ selection: null });
  try {
    const selection = await read(`viewer/data/images/${image}`);
    if (turn === asked) update({ selection, ...(selection.model !== shownModel()?.id && { chosen: selection.model }) });
  } catch (error) {
    if (error.status !== 404) complain(error);
    if (turn === asked) update({ selected: null });
  }
}

function top({ id, name }) {
  const close = make("button", { onclick: () => update({ selected: null }) }, "Close");
  return make("div", {}, make("div.heading", {}, make("h2.name", {}, name), close), make("p", {}, picture(id, PHOTO_PX, "img.photo")));
}

function facts({ id, name, stream, points, neighbours, geodetic, weak, way }) {
  return make("div", {},
    make("p", {}, `It sees ${count(points, "point")}, and shares some with ${count(neighbours, "image")}.`),
    geodetic && make("p.faint", {}, `At ${geodetic}`),
    weak && make("div.note", { tone: "doubtful" }, make("p", {}, make("b", {}, "Weak. "), sentence(weak))),
    way && make("p", {}, `The model ends here: go on ${way}.`),
    stream === null && make("div.actions", {}, misplacedButton(id, name), overlapButton(id, name), removeButton(id, name)));
}

function nearest(neighbours) {
  const rows = neighbours.map((other) => row(other, make("small", {},
    `${count(other.points, "point")} in common`, other.metres !== null && `, ${metres(other.metres)} away`)));
  return make("details", { open: true }, make("summary", {}, "Closest neighbours"), make("ul", {}, rows));
}

function parts({ selection, scene }) {
  if (!selection) return [];
  const { id, name, stream, weak, way, geodetic: at } = selection;
  const geodetic = at && place(at[0], at[1], scene?.world?.heights ? at[2] : null, scene?.world?.deviation_m);
  const sizes = { points: selection.points.length / 3, neighbours: selection.neighbour_count };
  return [["top", { id, name }], ["facts", { id, name, stream, weak, way, geodetic, ...sizes }], ["nearest", selection.neighbours]];
}

const BUILDERS = { top, facts, nearest };
watch(["selected", "scene"], refresh);
watch(["selection"], () => render(element("selection"), parts(state), ([kind, data]) => BUILDERS[kind](data)));
