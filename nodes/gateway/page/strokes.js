// What is drawn of a scene, and how.

import { LINES, NEIGHBOURS, SELECTED } from "./palette.js";
import { clamp, plus } from "./vectors.js";

const FADE = 0.65; // of the rest, while a camera is selected
const shapeOf = (flat) => ({ xyz: new Float32Array(flat) });

// Points grow as they thin out on the screen, whether the model is sparse or the view is close.
function pointSize(layers, orbit) {
  const points = layers.reduce((sum, layer) => sum + layer.shape.xyz.length / 3, 0);
  return clamp((0.6 * orbit.focal * orbit.radius) / orbit.distance / Math.sqrt(points), 1.5, 4);
}

export function strokes({ scene, selection, located, coverage, cameras }, orbit) {
  const ofKind = (kind) => scene.layers.filter((layer) => layer.kind === kind);
  const [fade, size] = [selection ? FADE : 0, pointSize(ofKind("points"), orbit)];
  const all = ofKind("points").map(({ shape }) => ({ shape, size, coverage, fade }));
  for (const [kind, { colour, width }] of cameras ? Object.entries(LINES) : []) {
    all.push(...ofKind(kind).map(({ shape }) => ({ shape, colour, width, fade, onTop: width > 1 })));
  }
  if (selection) {
    all.push(
      { shape: shapeOf(selection.points), colour: SELECTED, size: size + 0.5, onTop: true },
      { shape: shapeOf(selection.neighbour_lines), colour: NEIGHBOURS, width: 1, onTop: true },
      { shape: shapeOf(selection.outline), colour: SELECTED, width: 3, onTop: true },
    );
  }
  if (located) {
    const sight = [...located.centre, ...plus(located.centre, located.forward, 3 * scene.camera_size)];
    all.push(
      { shape: shapeOf(sight), colour: SELECTED, width: 3, onTop: true },
      { shape: shapeOf(located.centre), colour: SELECTED, size: 9, onTop: true },
    );
  }
  return all.filter(({ shape }) => shape.xyz.length);
}
