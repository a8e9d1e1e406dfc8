// Mouse, fingers and keys, turned into moves of an orbit.

const TAP_PX = 6;
const PAUSE_MS = 1000; // between two turns of the wheel, after which the next aims anew
const KEYS = {
  ArrowLeft: (orbit) => orbit.turn(-20, 0),
  ArrowRight: (orbit) => orbit.turn(20, 0),
  ArrowUp: (orbit) => orbit.turn(0, -20),
  ArrowDown: (orbit) => orbit.turn(0, 20),
  "+": (orbit) => orbit.zoom(1.25),
  "=": (orbit) => orbit.zoom(1.25),
  "-": (orbit) => orbit.zoom(0.8),
};

export function listen(canvas, orbit, { moved, tapped, doubleTapped, aimed }) {
  const pointers = new Map();
  let [travelled, wheeledAt] = [0, null];

  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    travelled = pointers.size ? Infinity : 0;
    pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
    const [first, second] = pointers.values();
    if (second) aimed((first[0] + second[0]) / 2, (first[1] + second[1]) / 2);
    wheeledAt = null;
  };
  canvas.onpointermove = (event) => {
    const [before, [x, y]] = [pointers.get(event.pointerId), [event.offsetX, event.offsetY]];
    if (!before) return;
    const [dx, dy] = [x - before[0], y - before[1]];
    const other = [...pointers.values()].find((pointer) => pointer !== before);
    pointers.set(event.pointerId, [x, y]);
    travelled += Math.hypot(dx, dy);
    if (travelled <= TAP_PX) return;
    if (other) {
      const apart = (pointer) => Math.max(1, Math.hypot(pointer[0] - other[0], pointer[1] - other[1]));
      orbit.pan(dx / 2, dy / 2);
      orbit.zoom(apart([x, y]) / apart(before), (x + other[0]) / 2, (y + other[1]) / 2);
    } else if (event.buttons > 1 || event.shiftKey) orbit.pan(dx, dy);
    else orbit.turn(dx, dy);
    moved();
  };
  canvas.onpointerup = (event) => {
    if (pointers.delete(event.pointerId) && travelled <= TAP_PX && !event.button) tapped(event.offsetX, event.offsetY);
  };
  canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
  canvas.ondblclick = (event) => doubleTapped(event.offsetX, event.offsetY);
  canvas.oncontextmenu = (event) => event.preventDefault();
  canvas.onwheel = (event) => {
    event.preventDefault();
    const [x, y] = [event.offsetX, event.offsetY];
    if (!wheeledAt || Math.hypot(x - wheeledAt[0], y - wheeledAt[1]) > TAP_PX || event.timeStamp - wheeledAt[2] > PAUSE_MS) aimed(x, y);
    wheeledAt = [x, y, event.timeStamp];
    orbit.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.0015)), event.offsetX, event.offsetY);
    moved();
  };
  canvas.onkeydown = (event) => {
    if (!KEYS[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    KEYS[event.key](orbit);
    moved();
  };
}
