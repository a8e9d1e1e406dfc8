// What lies over the picture: numbered pins at the model's edges, a located photo, north and the scale.

import { element, make, render } from "./dom.js";
import { showOnMap } from "./pictures.js";
import { update } from "./state.js";
import { apply } from "./vectors.js";
import { metres } from "./words.js";

const MAX_SCALE_PX = 120;
const MAX_LABEL = 24;

function pin({ id, name, label }) {
  if (id !== undefined) return make("button.pin", { title: `Go on from ${name}`, onclick: () => showOnMap(id) }, label);
  return make("button.pin.located", { title: "Click to hide", onclick: () => update({ located: null }) }, label);
}

export function showPins(orbit, edges, located) {
  const pins = edges.map(({ id, name, tip }, index) => ({ data: { id, name, label: String(index + 1) }, at: tip }));
  if (located) pins.push({ data: { label: [...located.name].slice(0, MAX_LABEL).join("") }, at: located.centre });
  render(element("pins"), pins.map(({ data }) => data), pin);
  const project = orbit.projector();
  pins.forEach(({ at }, index) => {
    const [node, pixel] = [element("pins").children[index], project(at)];
    node.hidden = !pixel;
    if (pixel) Object.assign(node.style, { left: `${pixel[0]}px`, top: `${pixel[1]}px` });
  });
}

// The scale holds at the depth of the point that the view turns about.
export function showRuler(orbit, world) {
  element("ruler").hidden = !world;
  if (!world) return;
  const north = world.enu_from_map[1].slice(0, 3);
  const metresPerPixel = (Math.hypot(...north) * orbit.distance) / orbit.focal;
  const power = 10 ** Math.floor(Math.log10(MAX_SCALE_PX * metresPerPixel));
  const length = [5, 2, 1].map((step) => step * power).find((each) => each <= MAX_SCALE_PX * metresPerPixel) ?? power;
  element("scale").textContent = metres(length);
  element("scale").style.width = `${length / metresPerPixel}px`;
  const [right, up] = apply(orbit.axes(orbit.azimuth, orbit.elevation || 0.01), north); // level, it may point into the screen
  element("north").firstElementChild.style.rotate = `${Math.atan2(right, up)}rad`;
}
