// Keeps the shown model fresh while it is in sight, and fetches only the layers that changed.

import { ask, poll, read } from "./api.js";
import { element } from "./dom.js";
import { complain } from "./session.js";
import { may, shownModel, state, update, watch } from "./state.js";

const POINT_BYTES = 16; // three floats, and after all of those four bytes of colour
const PARALLEL_LAYERS = 3; // a browser has six connections, and uploads need theirs

async function fetchLayer(model, layer) {
  const bytes = await (await ask(`viewer/data/models/${model}/layer?name=${encodeURIComponent(layer.name)}`)).arrayBuffer();
  if (layer.kind !== "points") return { xyz: new Float32Array(bytes) };
  const points = bytes.byteLength / POINT_BYTES;
  return { xyz: new Float32Array(bytes, 0, 3 * points), colours: new Uint8Array(bytes, 12 * points) };
}

async function refresh() {
  if (!may("view") || !(element("stage").offsetWidth || state.tab === "map")) return;
  const model = shownModel()?.id;
  if (model === undefined) return update({ scene: null });
  const before = state.scene?.id === model ? state.scene : null;
  const scene = await read(`viewer/data/models/${model}?known=${before?.version ?? ""}`);
  if (!scene) return;
  const shapes = new Map(before?.layers.map((layer) => [layer.digest, layer.shape]));
  const queue = [...scene.layers];
  await Promise.all(Array.from({ length: PARALLEL_LAYERS }, async () => {
    for (let layer; (layer = queue.shift()); ) layer.shape = shapes.get(layer.digest) ?? (await fetchLayer(model, layer));
  }));
  if (shownModel()?.id === model) update({ scene });
}

// A model or a layer may come or go between two requests.
const hurry = poll(refresh, (error) => error.status === 404 || complain(error));
watch(["tab", "chosen"], hurry);
watch(["summary"], () => state.scene?.id === shownModel()?.id || hurry());
