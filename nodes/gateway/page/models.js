// The choice of model, and its verdict with the findings.

import { element, make, render } from "./dom.js";
import { decide } from "./moderation.js";
import { thumbnail } from "./pictures.js";
import { may, models, shownModel, state, update, watch } from "./state.js";
import { count, isJudged, MEANINGS, metres, modelTitle, number, place, sentence, verdict } from "./words.js";

const TOUCHED_SHOWN = 4;

function chooser({ choices, current }) {
  const onchange = (event) => update({ chosen: Number(event.target.value), selected: null });
  const options = choices.map(([value, label]) => make("option", { value, selected: value === current }, label));
  return make("label.field", {}, `The map has ${count(choices.length, "model")}`, make("select", { onchange }, options));
}

function heading({ order, images, points, judged, stale, error, advice }) {
  const facts = [count(images, "image"), count(points, "point"), error && `${error} px of reprojection error`];
  return make("div", {},
    make("h2", {}, `${modelTitle(order)}: `, make("span", { id: "verdict", tone: judged.tone }, judged.words)),
    !stale && make("p", { id: "meaning" }, MEANINGS[judged.words]),
    make("p.faint", {}, facts.filter(Boolean).join(", ")),
    stale && make("p.faint", {}, "The map has changed, and is judged again once it is at rest."),
    advice && make("div.note", { tone: "doubtful" }, make("p", {}, make("b", {}, "It stands apart. "), sentence(advice))));
}

function pin({ image }) {
  const onclick = () => decide("v1/main-model", { image });
  return make("button.link", { id: "pin", onclick }, image === null ? "Unpin this main model" : "Make this the main model");
}

function whereOnEarth({ world }) {
  if (!world) return make("p.faint", { id: "place" }, "It is not placed on Earth. That needs ground control, or photos with GPS that lie well apart.");
  const [latitude, longitude, height] = world.centre;
  const by = [[world.positions, "position"], [world.control_points, "control point"]].filter(([size]) => size);
  return make("p.faint", { id: "place" },
    `At ${place(latitude, longitude, world.heights ? height : null, world.deviation_m)}. The cameras span ${metres(world.extent_m)}. `,
    `Placed by ${by.map((each) => count(...each)).join(" and ")}.`);
}

function finding({ message, severity, touched, more }) {
  const shown = touched.map((image) => (image.id === undefined ? make("small.name", {}, image.name) : thumbnail(image)));
  return make("div.note.finding", { tone: severity },
    make("p", {}, sentence(message)),
    touched.length > 0 && make("div.strip", {}, shown, more > 0 && make("small", {}, `and ${number(more)} more`)));
}

function parts() {
  const model = shownModel();
  if (!model) return [];
  const { number: order, images, points, advice, quality } = model;
  const scene = state.scene?.id === model.id ? state.scene : null;
  const ids = new Map(scene?.cameras.map((camera) => [camera.name, camera.id]));
  const choices = models().map((one) => [one.id, `${modelTitle(one.number)}: ${count(one.images, "image")}, ${verdict(one.quality).words}`]);
  const findings = (isJudged(quality) ? quality.findings : []).map(({ message, severity, images: names }) => {
    const touched = names.slice(0, TOUCHED_SHOWN).map((name) => ({ id: ids.get(name), name }));
    return ["finding", { message, severity, touched, more: names.length - touched.length }];
  });
  const isMain = model === models()[0];
  const error = quality.reprojection_px?.toFixed(2);
  return [
    choices.length > 1 && ["chooser", { choices, current: model.id }],
    ["heading", { order, images, points, advice, judged: verdict(quality), stale: quality.stale, error }],
    scene && may("moderate") && (!isMain || state.summary.pinned) && ["pin", { image: isMain ? null : scene.cameras[0].id }],
    scene && ["whereOnEarth", { world: scene.world }],
    ...findings,
  ].filter(Boolean);
}

const BUILDERS = { chooser, heading, pin, whereOnEarth, finding };
watch(["summary", "chosen", "scene"], () => render(element("models"), parts(), ([kind, data]) => BUILDERS[kind](data)));
