// The first view of a model: from above, from the side that shows the most of it, and as large as fits.

import { apply, combine, dot, triples } from "./vectors.js";

const AZIMUTHS = 24;
const ELEVATIONS = [30, 42, 55].map((degrees) => (degrees * Math.PI) / 180);
const MARGIN_PX = [24, 48]; // at the sides, and above and below, where the controls are
const CELLS = 14; // along the mean side of the picture
const FACING_WEIGHT = 0.5; // for looking the way that the cameras did, and so at the front of things

// The nearest eye that sees all `points`, which are given along the axes of the view.
function nearestEye(points, orbit) {
  const [x, y] = [orbit.width, orbit.height].map((side, axis) => {
    const slope = Math.max(side / 2 - MARGIN_PX[axis], side / 4) / orbit.focal;
    const high = Math.max(...points.map((point) => point[axis] - slope * point[2]));
    const low = Math.min(...points.map((point) => point[axis] + slope * point[2]));
    return { middle: (low + high) / 2, depth: (low - high) / (2 * slope) };
  });
  return [x.middle, y.middle, Math.min(x.depth, y.depth) - orbit.radius / 100];
}

function view(sample, looking, orbit, azimuth, elevation) {
  const axes = orbit.axes(azimuth, elevation);
  const points = sample.map((point) => apply(axes, point));
  const eye = nearestEye(points, orbit);
  const scale = (orbit.focal * CELLS) / Math.sqrt(orbit.width * orbit.height);
  const cell = (point, axis) => Math.floor((scale * (point[axis] - eye[axis])) / (point[2] - eye[2]));
  const filled = new Set(points.map((point) => 1000 * cell(point, 0) + cell(point, 1))).size;
  const depth = points.reduce((sum, point) => sum + point[2], 0) / points.length;
  const pose = { azimuth, elevation, target: combine(axes, [eye[0], eye[1], depth]), distance: depth - eye[2] };
  return { pose, score: filled * (1 + FACING_WEIGHT * dot(axes[2], looking)) };
}

// With `turn` false the direction stays, so that a growing model does not spin.
export function frame(orbit, scene, turn) {
  Object.assign(orbit, { upright: scene.upright, radius: scene.radius });
  const sample = [...triples(scene.sample), ...scene.edges.map((edge) => edge.tip)];
  const around = Array.from({ length: AZIMUTHS }, (_, n) => (2 * Math.PI * n) / AZIMUTHS);
  const directions = turn ? around.flatMap((a) => ELEVATIONS.map((e) => [a, e])) : [[orbit.azimuth, orbit.elevation]];
  const views = directions.map((direction) => view(sample, scene.looking, orbit, ...direction));
  Object.assign(orbit, views.reduce((best, other) => (other.score > best.score ? other : best)).pose);
}
