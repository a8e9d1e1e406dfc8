// The form that downloads an export. The service lists the choices, and one without a label here shows its name.

import { ask } from "./api.js";
import { element, make, render } from "./dom.js";
import { models, state, watch } from "./state.js";
import { count, isJudged, modelName, modelTitle } from "./words.js";

const LABELS = {
  colmap: "COLMAP, binary",
  "colmap-text": "COLMAP, text",
  ply: "PLY points",
  laz: "LAZ points, for GIS",
  geojson: "GeoJSON camera positions, for GIS",
  tum: "TUM trajectory",
  kitti: "KITTI trajectory",
  nerfstudio: "Nerfstudio data set",
  splat: "Gaussian splatting data set",
  dense: "Undistorted workspace, for dense stereo",
  none: "The map's own",
  upright: "Upright",
  subject: "Upright, with the subject at the origin",
  gps: "In metres, by GPS and ground control",
};
const OF_ONE_MODEL = ["nerfstudio", "splat", "dense"];
const ON_EARTH = ["laz", "geojson"];
const form = element("export");
const { format, model, align, crs, images, described_only: describedOnly } = form.elements;

function offer(select, choices) {
  const before = select.value;
  render(select, choices, ([value, label]) => make("option", { value }, label));
  if (choices.some(([value]) => String(value) === before)) select.value = before;
}

function caution({ order, verdict }) {
  const words = `The verdict on ${modelName(order)} is "${verdict}". The Map page says why.`;
  return make("div.note", { tone: verdict }, make("p", {}, words));
}

function show() {
  if (!state.access) return;
  const labelled = (values) => values.map((value) => [value, LABELS[value] ?? value]);
  const single = OF_ONE_MODEL.includes(format.value);
  const each = models().map((one, order) => [one.id, `${modelTitle(order)}, ${count(one.images, "image")}`]);
  offer(format, labelled(state.access.formats));
  offer(align, labelled(state.access.alignments));
  offer(model, single ? each : [["", "All"], ...each]);
  model.parentNode.hidden = each.length < 2;
  crs.parentNode.hidden = align.value !== "gps";
  images.parentNode.hidden = !format.value.startsWith("colmap");
  const doubts = models().flatMap(({ id, quality }, order) =>
    ["", String(id)].includes(model.value) && isJudged(quality) && quality.verdict !== "good"
      ? [{ order, verdict: quality.verdict }] : []);
  render(element("caution"), doubts, caution);
}

function query() {
  const values = new URLSearchParams({ format: format.value, align: align.value, described_only: describedOnly.checked });
  if (!images.parentNode.hidden) values.set("images", images.checked);
  if (model.value) values.set("model", models().findIndex((one) => String(one.id) === model.value));
  if (!crs.parentNode.hidden && crs.value.trim()) values.set("crs", crs.value.trim());
  return values;
}

function say(words, tone = "") {
  element("exported").textContent = words;
  element("exported").dataset.tone = tone;
}

// A plain link could not carry the token.
form.onsubmit = async (event) => {
  event.preventDefault();
  const [button, download] = [form.querySelector("button"), `covimap-${format.value}.zip`];
  button.disabled = true;
  say("Exporting…");
  try {
    const file = await (await ask(`/v1/export?${query()}`)).blob();
    const href = URL.createObjectURL(file);
    make("a", { href, download }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
    say(`Downloaded ${download}, ${(file.size / 1e6).toFixed(1)} MB.`, "good");
  } catch (error) {
    say(`Not exported: ${error.message}`, "bad");
  }
  button.disabled = false;
};
form.onchange = (event) => {
  if (event.target === format && ON_EARTH.includes(format.value)) align.value = "gps";
  if (event.target === format && format.value === "laz") crs.value ||= "utm"; // or a GIS could not place the points
  show();
};
watch(["access", "summary"], show);
