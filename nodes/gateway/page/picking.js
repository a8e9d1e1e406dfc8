// What lies under a pixel.

const REACH_PX = 20;

export function cameraAt(scene, orbit, x, y) {
  const project = orbit.projector();
  let [found, least] = [null, Infinity];
  for (const camera of scene.cameras) {
    const pixel = project(camera.middle);
    if (!pixel) continue;
    const off = Math.hypot(pixel[0] - x, pixel[1] - y);
    const reach = Math.max(REACH_PX, (0.7 * scene.camera_size * orbit.focal) / pixel[2]);
    if (off < Math.min(reach, least)) [found, least] = [camera.id, off];
  }
  return found;
}

export function pointAt(scene, orbit, x, y) {
  const project = orbit.projector();
  let [found, least] = [null, REACH_PX];
  for (const { xyz } of scene.layers.filter((layer) => layer.kind === "points").map((layer) => layer.shape)) {
    for (let n = 0; n < xyz.length; n += 3) {
      const point = [xyz[n], xyz[n + 1], xyz[n + 2]];
      const pixel = project(point);
      const off = pixel ? Math.hypot(pixel[0] - x, pixel[1] - y) : Infinity;
      if (off < least) [found, least] = [point, off];
    }
  }
  return found;
}
