// Draws shapes with WebGL. A shape has `xyz`, a Float32Array, and may have `colours`: red, green, blue and coverage.

import { BACKGROUND, COVERAGE } from "./palette.js";

const MAX_PIXEL_RATIO = 2;
const vec3 = (colour) => `vec3(${colour}) / 255.0`;
const VERTEX = `
  attribute vec3 position;
  attribute vec4 colour;
  uniform mat4 matrix;
  uniform vec2 shift;
  uniform float size, coverage, fade;
  varying vec3 shade;
  void main() {
    gl_Position = matrix * vec4(position, 1.0);
    gl_Position.xy += shift * gl_Position.w;
    gl_PointSize = size;
    vec3 low = mix(${vec3(COVERAGE[0])}, ${vec3(COVERAGE[1])}, min(2.0 * colour.a, 1.0));
    vec3 ramp = mix(low, ${vec3(COVERAGE[2])}, max(2.0 * colour.a - 1.0, 0.0));
    float light = 0.6 + 0.55 * dot(colour.rgb, vec3(0.3, 0.55, 0.15)); // so that things stay recognisable
    shade = mix(mix(colour.rgb, ramp * light, coverage), ${vec3(BACKGROUND)}, fade);
  }`;
const FRAGMENT = "precision mediump float; varying vec3 shade; void main() { gl_FragColor = vec4(shade, 1.0); }";
const [POSITION, COLOUR] = [0, 1];

export class Renderer {
  #gl;
  #program;
  #buffers = new Map(); // by shape

  // Null if the browser has no WebGL.
  static on(canvas, redraw) {
    const gl = canvas.getContext("webgl", { alpha: false });
    return gl && new Renderer(gl, redraw);
  }

  constructor(gl, redraw) {
    this.#gl = gl;
    this.#prepare();
    gl.canvas.addEventListener("webglcontextlost", (event) => event.preventDefault()); // which asks for it back
    gl.canvas.addEventListener("webglcontextrestored", () => {
      this.#prepare();
      redraw();
    });
  }

  #prepare() {
    const gl = this.#gl;
    this.#program = gl.createProgram();
    for (const [kind, source] of [[gl.VERTEX_SHADER, VERTEX], [gl.FRAGMENT_SHADER, FRAGMENT]]) {
      const shader = gl.createShader(kind);
      gl.shaderSource(shader, source);
      gl.compileShader(shader);
      gl.attachShader(this.#program, shader);
    }
    gl.bindAttribLocation(this.#program, POSITION, "position");
    gl.bindAttribLocation(this.#program, COLOUR, "colour");
    gl.linkProgram(this.#program);
    gl.useProgram(this.#program);
    gl.enableVertexAttribArray(POSITION);
    gl.clearColor(...BACKGROUND.map((value) => value / 255), 1);
    this.#buffers.clear();
  }

  #uniform(name) {
    return this.#gl.getUniformLocation(this.#program, name);
  }

  #bind(shape, colour) {
    const gl = this.#gl;
    const isNew = !this.#buffers.has(shape);
    if (isNew) this.#buffers.set(shape, gl.createBuffer());
    gl.bindBuffer(gl.ARRAY_BUFFER, this.#buffers.get(shape));
    if (isNew) gl.bufferData(gl.ARRAY_BUFFER, shape.xyz.buffer, gl.STATIC_DRAW); // the colours follow in that buffer
    gl.vertexAttribPointer(POSITION, 3, gl.FLOAT, false, 0, 0);
    if (colour) {
      gl.disableVertexAttribArray(COLOUR);
      gl.vertexAttrib4f(COLOUR, ...colour.map((value) => value / 255), 1);
    } else {
      gl.enableVertexAttribArray(COLOUR);
      gl.vertexAttribPointer(COLOUR, 4, gl.UNSIGNED_BYTE, true, 0, shape.colours.byteOffset);
    }
  }

  // Each stroke is a `shape` with the `size` of its points or the `width` of its lines, and a `colour` unless it has
  // its own. It may `fade`, show `coverage`, or lie `onTop`. The buffers of shapes that are not among them are freed.
  draw(orbit, strokes) {
    const gl = this.#gl;
    const ratio = Math.min(devicePixelRatio, MAX_PIXEL_RATIO);
    const [across, down] = [orbit.width, orbit.height].map((side) => Math.round(side * ratio));
    if (gl.canvas.width !== across || gl.canvas.height !== down) Object.assign(gl.canvas, { width: across, height: down });
    gl.viewport(0, 0, across, down);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    gl.uniformMatrix4fv(this.#uniform("matrix"), false, orbit.matrix());
    for (const { shape, size = 0, width = 0, colour, fade = 0, coverage = false, onTop = false } of strokes) {
      this.#bind(shape, colour);
      gl[onTop ? "disable" : "enable"](gl.DEPTH_TEST);
      for (const [name, value] of Object.entries({ size: size * ratio, coverage, fade })) gl.uniform1f(this.#uniform(name), value);
      for (const [x, y] of shifts(Math.round(width * ratio))) {
        gl.uniform2f(this.#uniform("shift"), (2 * x) / across, (2 * y) / down);
        gl.drawArrays(width ? gl.LINES : gl.POINTS, 0, shape.xyz.length / 3);
      }
    }
    const drawn = new Set(strokes.map((stroke) => stroke.shape));
    for (const [shape, buffer] of this.#buffers) {
      if (drawn.has(shape)) continue;
      gl.deleteBuffer(buffer);
      this.#buffers.delete(shape);
    }
  }
}

// WebGL's lines are one pixel wide, so a wider one is drawn several times, side by side.
function shifts(pixels) {
  const steps = Array.from({ length: Math.max(0, pixels - 1) }, (_, n) => (n % 2 ? -1 : 1) * Math.ceil((n + 1) / 2));
  return [[0, 0], ...steps.flatMap((step) => [[step, 0], [0, step]])];
}
