// Names and causes come from other people, so they reach the page only as textContent.

const PARALLEL_UPLOADS = 2;
const POLL_MS = 1500;
const POLLED_AT_ONCE = 40;
const WORDS = {
  queued: "waiting", sending: "sending", pending: "mapping", registered: "in the map",
  unregistered: "not placed yet", rejected: "rejected", removed: "removed",
};

const element = (id) => document.getElementById(id);
const sleep = (ms) => new Promise((wake) => setTimeout(wake, ms));
const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
const items = [];
const queue = [];
let senders = 0;
let token = localStorage.getItem("token") ?? "";

const authorization = () => (token ? { Authorization: `Bearer ${encodeURI(token)}` } : {});
const ask = (path, method = "GET") => fetch(path, { method, headers: authorization() });

async function signIn(offered) {
  token = offered;
  const allowed = (await ask("/v1/session", "POST")).ok;
  element("login").hidden = allowed;
  element("main").hidden = !allowed;
  if (allowed) localStorage.setItem("token", token);
  else element("counts").textContent = token ? "That token is not valid." : "";
}

function show(item, state, note = "") {
  item.state = item.row.dataset.state = state;
  item.row.querySelector(".state").textContent = WORDS[state];
  item.row.querySelector("small").textContent = [item.remark, note].filter(Boolean).join("; ");
  item.row.querySelector("progress").hidden = state !== "sending";
}

function showTally() {
  const tally = Object.keys(WORDS).map((state) => [items.filter((item) => item.state === state).length, WORDS[state]]);
  element("tally").textContent = tally.filter(([number]) => number).map((parts) => parts.join(" ")).join(", ");
}

function add(files) {
  for (const file of files) {
    const item = { file, row: element("row").content.firstElementChild.cloneNode(true), polled: 0 };
    item.row.querySelector(".name").textContent = file.name;
    element("list").append(item.row);
    show(item, "queued");
    items.push(item);
    queue.push(item);
  }
  while (senders < PARALLEL_UPLOADS && queue.length) drain();
}

async function drain() {
  senders += 1;
  while (queue.length) {
    await send(queue.shift());
    showTally();
  }
  senders -= 1;
}

// Unlike fetch, XMLHttpRequest reports how much has been sent.
function post(item) {
  const request = new XMLHttpRequest();
  const body = new FormData();
  body.append("files", item.file);
  request.open("POST", "/v1/images");
  request.responseType = "json";
  for (const header of Object.entries(authorization())) request.setRequestHeader(...header);
  request.upload.onprogress = (event) => (item.row.querySelector("progress").value = event.loaded / event.total);
  request.send(body);
  return new Promise((done) => (request.onloadend = () => done(request)));
}

// Sending a file twice does no harm, so whatever may pass is tried again.
async function send(item) {
  for (;;) {
    const readable = await item.file.slice(0, 1).arrayBuffer().catch(() => null);
    if (!readable) return show(item, "rejected", "cannot be read; if it is a folder, choose the files in it");
    show(item, "sending");
    const request = await post(item);
    const outcome = request.response?.files?.[0];
    if (outcome?.outcome === "rejected") return show(item, "rejected", outcome.cause);
    if (outcome) {
      item.id = outcome.id;
      if (outcome.outcome === "duplicate") item.remark = `already here as ${outcome.name}`;
      else if (outcome.name !== item.file.name) item.remark = `stored as ${outcome.name}`;
      return show(item, "pending");
    }
    const cause = request.response?.detail ?? (request.status ? `error ${request.status}` : "no connection");
    if (![0, 401, 408, 429, 502, 503, 504].includes(request.status)) return show(item, "rejected", cause);
    show(item, "queued", `${cause}; trying again`);
    await sleep(1000 * (Number(request.getResponseHeader("Retry-After")) || 3));
  }
}

async function refresh(item) {
  item.polled = Date.now();
  const response = await ask(`/v1/images/${item.id}`);
  if (response.status === 404) return show(item, "removed");
  if (!response.ok) return;
  const record = await response.json();
  const frames = record.frames ? `${record.posed} of ${count(record.frames, "frame")} placed` : "";
  const reason = record.state === "pending" ? "" : record.reason;
  show(item, record.state, [frames, reason, `id ${record.id}`].filter(Boolean).join("; "));
}

async function poll() {
  const response = await ask("/v1/status");
  if (response.status === 401) return signIn(token);
  const status = await response.json();
  const waiting = status.backlog.mapping ? `, ${status.backlog.mapping} waiting` : "";
  element("counts").textContent =
    `${status.registered} of ${count(status.images, "image")} placed, ${count(status.points, "point")}${waiting}`;
  // A photo without a pose may get one when its neighbours arrive.
  const open = items.filter((item) => ["pending", "unregistered"].includes(item.state));
  await Promise.all(open.sort((a, b) => a.polled - b.polled).slice(0, POLLED_AT_ONCE).map(refresh));
  showTally();
}

element("files").onchange = (event) => {
  add([...event.target.files]);
  event.target.value = "";
};
element("login").onsubmit = (event) => {
  event.preventDefault();
  signIn(element("token").value.trim());
};
document.ondragover = (event) => {
  event.preventDefault();
  element("drop").classList.add("over");
};
document.ondragleave = () => element("drop").classList.remove("over");
document.ondrop = (event) => {
  event.preventDefault();
  element("drop").classList.remove("over");
  if (!element("main").hidden) add([...event.dataTransfer.files]);
};
window.onbeforeunload = (event) => {
  if (senders) event.preventDefault();
};

// A link may carry the token after its #, which a browser sends to no server.
function takeLink() {
  const linked = location.hash.match(/^#token=(.+)/)?.[1];
  history.replaceState(null, "", "/");
  return signIn(linked ?? token);
}
window.onhashchange = takeLink;

for (let asked = false; ; await sleep(POLL_MS)) {
  try {
    if (!asked) await takeLink();
    asked = true;
    if (!document.hidden && !element("main").hidden) await poll();
  } catch {
    element("counts").textContent = "The service does not answer. Trying again…";
  }
}
