// The viewpoint. It circles a `target` in the model's frame, about the axis that `upright` turns into z.

import { apply, clamp, combine, dot, plus } from "./vectors.js";

const TAN_HALF_VIEW = Math.tan((20 * Math.PI) / 180); // across the mean of the picture's sides

export class Orbit {
  upright = [[1, 0, 0], [0, 1, 0], [0, 0, 1]];
  target = [0, 0, 0];
  distance = 1;
  azimuth = 0; // clockwise from y, in radians
  elevation = 0; // of the eye, above the target
  radius = 1; // of the model
  width = 1; // of the picture, in CSS pixels
  height = 1;

  get focal() {
    return Math.sqrt(this.width * this.height) / 2 / TAN_HALF_VIEW;
  }

  // Right, up and forward.
  axes(azimuth = this.azimuth, elevation = this.elevation) {
    const [sin, cos, rise, run] = [Math.sin(azimuth), Math.cos(azimuth), Math.sin(elevation), Math.cos(elevation)];
    const level = [[cos, -sin, 0], [sin * rise, cos * rise, run], [sin * run, cos * run, -rise]];
    return level.map((axis) => combine(this.upright, axis));
  }

  get eye() {
    return plus(this.target, this.axes()[2], -this.distance);
  }

  turn(dx, dy) {
    this.azimuth += dx / 180;
    this.elevation = clamp(this.elevation + dy / 180, -Math.PI / 2, Math.PI / 2);
  }

  pan(dx, dy) {
    this.target = plus(this.target, combine(this.axes(), [-dx, dy, 0]), this.distance / this.focal);
  }

  // Moves the pivot to the depth of a point, and leaves the picture as it is.
  focus(point) {
    const [{ eye }, forward] = [this, this.axes()[2]];
    this.distance = dot(plus(point, eye, -1), forward);
    this.target = plus(eye, forward, this.distance);
  }

  // What lies under the pixel, as deep as the target, stays there.
  zoom(factor, x = this.width / 2, y = this.height / 2) {
    const [dx, dy] = [x - this.width / 2, y - this.height / 2];
    this.pan(-dx, -dy);
    this.distance = clamp(this.distance / factor, this.radius / 1e4, this.radius * 100);
    this.pan(dx, dy);
  }

  // A function from x, y and z to a pixel and its depth, or to null for what is out of sight.
  projector() {
    const [[right, up, forward], { focal, width, height }] = [this.axes(), this];
    const [x0, y0, z0] = apply([right, up, forward], this.eye);
    return (point) => {
      const depth = dot(forward, point) - z0;
      const x = width / 2 + (focal * (dot(right, point) - x0)) / depth;
      const y = height / 2 - (focal * (dot(up, point) - y0)) / depth;
      return depth > 0 && x >= 0 && x <= width && y >= 0 && y <= height ? [x, y, depth] : null;
    };
  }

  // Clip coordinates from the model's, column by column. Nothing is too far to be seen.
  matrix() {
    const [right, up, forward] = this.axes().map((axis) => [...axis, -dot(axis, this.eye)]);
    const near = this.distance / 100;
    const rows = [
      right.map((value) => (value * 2 * this.focal) / this.width),
      up.map((value) => (value * 2 * this.focal) / this.height),
      forward.map((value, n) => 0.9999 * value - (n === 3 ? 2 * near : 0)),
      forward,
    ];
    return [0, 1, 2, 3].flatMap((column) => rows.map((row) => row[column]));
  }
}
