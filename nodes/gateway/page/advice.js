// Where the shown model needs photos: its edges, its weak cameras and links, and the photos without a place.

import { element, make, render } from "./dom.js";
import { css, LINES } from "./palette.js";
import { row, thumbnail } from "./pictures.js";
import { state, watch } from "./state.js";
import { go } from "./tabs.js";
import { count, number, sentence } from "./words.js";

const LISTED = 6;
const small = (text) => make("small", {}, text);

function section(title, hint, rows, ...rest) {
  return make("div", {}, make("h2", {}, title), hint && make("p.faint", {}, hint), make("ul", {}, rows), rest);
}

const others = (size) => size > LISTED && make("p.faint", {}, `The map marks ${number(size - LISTED)} more.`);

function edges(images) {
  const rows = images.map((image, index) => row({ ...image, badge: String(index + 1) }, small(`go on ${image.way}`)));
  return section("Go on from here", "The model ends at these photos. Stand where one was taken, and move on.", rows);
}

function weak({ listed, size }) {
  const rows = listed.map((image) => row(image, small(sentence(image.reason))));
  return section(count(size, "weak camera"), "Take more photos beside each.", rows, others(size));
}

function links({ listed, size }) {
  const rows = listed.map(({ ends, points }) => make("li.row", {}, ends.map(thumbnail),
    make("div", {}, ends.map((end) => make("small.name", {}, end.name)), small(`share ${count(points, "point")}`))));
  return section(count(size, "weak link"), "Part of the model hangs on each. Take photos between the two.", rows, others(size));
}

function unplaced({ listed, size }) {
  const rows = listed.map(({ image, name, reason }) => row({ id: image, name, placed: false }, small(sentence(reason))));
  const onclick = () => go("photos", { filter: "unplaced" });
  return section(`${number(size)} not placed`, "", rows, size > listed.length && make("button.link", { onclick }, "List all"));
}

function legend(kinds) {
  const keys = kinds.map((kind) => {
    const swatch = make("i");
    swatch.style.background = css(LINES[kind].colour);
    return make("span.key", {}, swatch, LINES[kind].label);
  });
  return make("div", {}, make("h2", {}, "In the picture"), make("p.faint", {}, keys),
    make("p.faint", {}, "Drag to turn, scroll or pinch to zoom, and drag with the right button or two fingers to move. ",
      "Click a camera to see its points and neighbours. Double-click a point to turn about it."));
}

const some = (all, size = all.length) => size > 0 && { listed: all.slice(0, LISTED), size };

function parts({ scene, summary }) {
  if (!scene) {
    const lacking = summary?.models.length === 0 && some(summary.entries.filter((entry) => entry.fate === "unplaced"));
    return lacking ? [["unplaced", lacking]] : [];
  }
  return Object.entries({
    edges: scene.edges.length > 0 && scene.edges.map(({ id, name, way }) => ({ id, name, way })),
    weak: some(scene.weak),
    links: some(scene.weak_links),
    unplaced: some(scene.unplaced, scene.unplaced_count),
    legend: Object.keys(LINES).filter((kind) => scene.layers.some((layer) => layer.kind === kind)),
  }).filter(([, data]) => data);
}

const BUILDERS = { edges, weak, links, unplaced, legend };
watch(["scene", "summary"], () => render(element("advice"), parts(state), ([kind, data]) => BUILDERS[kind](data)));
