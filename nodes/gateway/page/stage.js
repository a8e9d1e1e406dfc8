// The 3D picture. It is drawn only when something has changed.

import { element } from "./dom.js";
import { frame } from "./framing.js";
import { listen } from "./gestures.js";
import { Orbit } from "./orbit.js";
import { showPins, showRuler } from "./overlay.js";
import { COVERAGE, css } from "./palette.js";
import { cameraAt, pointAt } from "./picking.js";
import { showOnMap } from "./pictures.js";
import { Renderer } from "./renderer.js";
import { shownModel, state, update, watch } from "./state.js";
import { strokes } from "./strokes.js";
import { distance } from "./vectors.js";

const REFRAME_GROWTH = 1.5; // in cameras, after which the view may also turn
const [canvas, orbit] = [element("canvas"), new Orbit()];
const switches = { coverage: localStorage.getItem("coverage") !== "false", cameras: true };
let renderer; // made when there is first something to draw; null without WebGL
let framed = null; // the model that the view was turned for, with its number of cameras and the picture's size then
let [following, isDue, revealed] = [true, false, null];

function redraw() {
  if (!isDue) requestAnimationFrame(draw);
  isDue = true;
}

// The view follows a growing model until the user moves it.
function follow(scene) {
  const now = { id: scene.id, cameras: scene.cameras.length, size: `${orbit.width}x${orbit.height}` };
  following ||= framed?.id !== now.id;
  if (!following) return;
  const turn = framed?.id !== now.id || framed.size !== now.size || now.cameras >= REFRAME_GROWTH * framed.cameras;
  frame(orbit, scene, turn);
  if (turn) framed = now;
}

// A camera that was chosen from a list may be out of sight.
function reveal(key, point) {
  if (key !== revealed && point && !orbit.projector()(point)) {
    orbit.target = point;
    following = false;
  }
  revealed = key;
}

function draw() {
  isDue = false;
  if (!canvas.clientWidth) return;
  Object.assign(orbit, { width: canvas.clientWidth, height: canvas.clientHeight });
  const { scene } = state;
  const [selection, located] = [state.selection, state.located].map((each) => (scene && each?.model === scene.id ? each : null));
  if (scene) {
    if (renderer === undefined) renderer = Renderer.on(canvas, redraw);
    follow(scene);
    reveal(selection?.id ?? located, selection?.outline.slice(0, 3) ?? located?.centre);
  }
  renderer?.draw(orbit, scene ? strokes({ scene, selection, located, ...switches }, orbit) : []);
  showPins(orbit, renderer && scene && switches.cameras ? scene.edges : [], renderer && located);
  showRuler(orbit, renderer && scene?.world);
  element("tools").hidden = !scene || !renderer;
  element("ramp").hidden = element("tools").hidden || !switches.coverage;
  showNotice();
}

function showNotice() {
  let notice = "";
  if (renderer === null) notice = "This browser cannot draw the model, since WebGL is off.";
  else if (state.summary && !shownModel()) notice = "No model yet. It starts from three photos that overlap.";
  else if (!state.scene || state.scene.id !== shownModel()?.id) notice = "Loading the model…";
  element("notice").textContent = notice;
}

function moved() {
  following = false;
  redraw();
}

listen(canvas, orbit, {
  moved,
  aimed(x, y) {
    if (!state.scene) return;
    const id = switches.cameras ? cameraAt(state.scene, orbit, x, y) : null;
    const under = state.scene.cameras.find((camera) => camera.id === id)?.middle ?? pointAt(state.scene, orbit, x, y);
    if (under) orbit.focus(under);
  },
  tapped(x, y) {
    const camera = state.scene && switches.cameras ? cameraAt(state.scene, orbit, x, y) : null;
    if (camera === null) update({ selected: null });
    else showOnMap(camera);
  },
  doubleTapped(x, y) {
    const target = state.scene && pointAt(state.scene, orbit, x, y);
    if (!target) return;
    Object.assign(orbit, { target, distance: distance(orbit.eye, target) / 2 });
    moved();
  },
});

for (const name of Object.keys(switches)) {
  element(name).ariaPressed = String(switches[name]);
  element(name).onclick = () => {
    switches[name] = !switches[name];
    element(name).ariaPressed = String(switches[name]);
    localStorage.setItem("coverage", switches.coverage);
    redraw();
  };
}
element("fit").onclick = () => {
  framed = null;
  redraw();
};
element("ramp").querySelector("i").style.background = `linear-gradient(to right, ${COVERAGE.map(css)})`;
new ResizeObserver(redraw).observe(canvas);
watch(["scene", "selection", "located"], redraw);
watch(["summary", "chosen"], showNotice);
