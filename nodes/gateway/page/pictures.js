// Thumbnails, and rows of a list that begin with one.

import { ROOT } from "./api.js";
import { make } from "./dom.js";
import { may, state } from "./state.js";
import { go } from "./tabs.js";

const THUMBNAIL_PX = 160;
const RETRY_MS = [2000, 8000]; // the viewer may be starting

// The map's identity is in the address because a browser keeps pictures, and another map has the same ids.
export function picture(image, side, tag = "img") {
  const src = `${ROOT}viewer/data/images/${image}/picture?side=${side}&map=${state.access.map}`;
  const waits = [...RETRY_MS];
  const onerror = () => waits.length && setTimeout(() => (node.src = src), waits.shift());
  const node = make(tag, { loading: "lazy", alt: "", draggable: false, onerror, src });
  return node;
}

export const showOnMap = (image) => go("map", { selected: image });

// One that is `placed` leads to its camera.
export function thumbnail({ id = null, name, placed = true, badge = "" }) {
  if (id === null || !may("view")) return make("span.thumb");
  const content = [picture(id, THUMBNAIL_PX), badge && make("b", {}, badge)];
  if (!placed) return make("span.thumb", {}, content);
  const onclick = () => showOnMap(id);
  return make("button.thumb", { title: name, ariaLabel: `Show ${name} on the map`, onclick }, content);
}

export function row(image, lines, action = null) {
  return make("li.row", {}, thumbnail(image), make("div", {}, make("span.name", {}, image.name), lines), action);
}
