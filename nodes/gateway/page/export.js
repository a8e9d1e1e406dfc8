// The form that downloads an export. The service lists the choices, and one without a label here shows its name.

import { ask } from "./api.js";
import { element, make, render } from "./dom.js";
import { models, state, watch } from "./state.js";
import { advice, count, isJudged, modelName, modelTitle, sentence } from "./words.js";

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
const { format, model, align, crs, images, described_only: describedOnly, strip_metadata: strip } = form.elements;
const chosen = { model: "", align: "none", crs: "" }; // by the user; a format may have to override them

function offer(select, choices, before) {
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
  const each = models().map((one) => [one.id, `${modelTitle(one.number)}, ${count(one.images, "image")}`]);
  offer(format, labelled(state.access.formats), format.value);
  offer(align, labelled(state.access.alignments), align.value);
  offer(model, single ? each : [["", "All"], ...each], chosen.model || (single ? String(each[0]?.[0]) : ""));
  model.parentNode.hidden = each.length < 2;
  crs.parentNode.hidden = align.value !== "gps";
  images.parentNode.hidden = !format.value.startsWith("colmap");
  strip.parentNode.hidden = images.parentNode.hidden || !images.checked;
  const doubts = models().flatMap(({ id, number: order, quality }) =>
    ["", String(id)].includes(model.value) && isJudged(quality) && quality.verdict !== "good"
      ? [{ order, verdict: quality.verdict }] : []);
  render(element("caution"), doubts, caution);
}

function query() {
  const values = new URLSearchParams({ format: format.value, align: align.value, described_only: describedOnly.checked });
  if (!images.parentNode.hidden) values.set("images", images.checked);
  if (!strip.parentNode.hidden) values.set("strip_metadata", strip.checked);
  if (model.value) values.set("model", models().find((one) => String(one.id) === model.value).number);
  if (!crs.parentNode.hidden && crs.value.trim()) values.set("crs", crs.value.trim());
  return values;
}

function say(words, tone = "", remarks = []) {
  render(element("remarks"), remarks, (remark) => make("div.note", { tone: "doubtful" }, make("p", {}, sentence(remark))));
  element("exported").textContent = words;
  element("exported").dataset.tone = tone;
}

// The header may have been cut anywhere, which URLSearchParams bears.
const remarksOf = (response) => new URLSearchParams(`text=${response.headers.get("X-Covimap-Remarks") ?? ""}`).get("text").split("\n").filter(Boolean);

// A plain link could not carry the token.
form.onsubmit = async (event) => {
  event.preventDefault();
  const [button, download] = [form.querySelector("button"), `covimap-${format.value}.zip`];
  button.disabled = true;
  say("Exporting…");
  try {
    const response = await ask(`v1/export?${query()}`);
    const [file, remarks] = [await response.blob(), remarksOf(response)];
    const href = URL.createObjectURL(file);
    make("a", { href, download }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
    say(`Downloaded ${download}, ${(file.size / 1e6).toFixed(1)} MB.${remarks.length ? " Its remarks.txt says:" : ""}`, remarks.length ? "" : "good", remarks);
  } catch (error) {
    say(`Not exported: ${advice(error.message)}`, "bad");
  }
  button.disabled = false;
};
form.onchange = ({ target }) => {
  if (target.name in chosen) chosen[target.name] = target.value;
  if (target === format) {
    align.value = ON_EARTH.includes(format.value) ? "gps" : chosen.align;
    crs.value = chosen.crs || (format.value === "laz" ? "utm" : ""); // or a GIS could not place the points
  }
  show();
};
watch(["access", "summary"], show);
