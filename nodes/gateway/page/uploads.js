// Sends the files that are chosen or dropped, a few at a time.

import { send, sleep } from "./api.js";
import { element, onFiles } from "./dom.js";
import { amend, enter, forget } from "./ledger.js";
import { masksOf } from "./masks.js";
import { may, state, watch } from "./state.js";
import { go } from "./tabs.js";

const PARALLEL_UPLOADS = 2;
const PASSING = [0, 401, 408, 429, 502, 503, 504];
const queue = [];
let senders = 0;

function add(files) {
  if (state.access.licence && !element("accept").checked) return alert("Accept the licence first, and choose the files again.");
  const names = new Set(files.map((file) => file.name));
  forget((upload) => ["unknown", "rejected"].includes(upload.stage) && names.has(upload.name));
  const keys = enter(files.map((file) => file.name));
  queue.push(...files.map((file, index) => ({ file, key: keys[index], masks: masksOf(file) })));
  go("photos", { filter: "mine" });
  while (senders < PARALLEL_UPLOADS && queue.length) drain();
}

async function drain() {
  senders += 1;
  while (queue.length) await deliver(queue.shift());
  senders -= 1;
}

// Sending a file twice does no harm, so whatever may pass is tried again.
async function deliver({ file, key, masks }) {
  const showProgress = (share) => element(`progress-${key}`)?.setAttribute("value", share);
  const parts = [["files", file], ...masks.parts];
  for (;;) {
    for (const [, part] of parts) {
      if (await part.slice(0, 1).arrayBuffer().catch(() => null)) continue;
      return amend(key, { stage: "rejected", note: `${part.name} cannot be read; if it is a folder, choose the files in it` });
    }
    amend(key, { stage: "sending", note: "" });
    try {
      return settle(key, file, masks, (await send(`v1/images?accept_licence=${element("accept").checked}`, parts, showProgress)).files[0]);
    } catch (error) {
      if (!PASSING.includes(error.status)) return amend(key, { stage: "rejected", note: error.message });
      amend(key, { stage: "queued", note: `${error.message}; trying again` });
      await sleep(1000 * (error.retryAfter || 3));
    }
  }
}

function settle(key, file, masks, { outcome, id, name, cause }) {
  if (outcome === "rejected") return amend(key, { stage: "rejected", note: cause });
  const renamed = name === file.name ? "" : ` as ${name}`;
  const remark = outcome === "duplicate" ? `was already here${renamed}` : renamed && `stored${renamed}`;
  if (state.uploads.some((upload) => upload.id === id)) forget((upload) => upload.id === id); // one row for one image
  amend(key, { stage: "stored", id, note: [remark, masks.remark, cause].filter(Boolean).join("; ") });
}

watch(["access"], () => {
  element("licence").hidden = !state.access?.licence;
  element("licence").querySelector("span").textContent = `I give my files under this licence: ${state.access?.licence}`;
});
onFiles(element("files"), add);
document.ondragover = (event) => {
  event.preventDefault();
  element("drop").classList.add("over");
};
document.ondragleave = () => element("drop").classList.remove("over");
document.ondrop = (event) => {
  element("drop").classList.remove("over");
  if (event.target.type === "file") return; // masks, dropped on their field
  event.preventDefault();
  if (!event.dataTransfer.files.length || !may("upload")) return;
  if (state.tab !== "locate") return add([...event.dataTransfer.files]);
  element("queries").files = event.dataTransfer.files; // a photo to locate must not be kept
  element("queries").dispatchEvent(new Event("change"));
};
window.onbeforeunload = (event) => {
  if (senders) event.preventDefault();
};
