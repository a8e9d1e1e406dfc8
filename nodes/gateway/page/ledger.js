// The files that this browser has sent to this map. Each has a key of its own, so that two tabs do not overwrite.

import { state, update, watch } from "./state.js";

const prefix = () => `upload:${state.access.map}:${state.access.name ? `${encodeURIComponent(state.access.name)}:` : ""}`;
const storedKeys = () => Object.keys(localStorage).filter((key) => key.startsWith(prefix()) && !key.includes(":", prefix().length));
let last = 0;

// An upload has a `key`, a `name` and a `stage`: queued, sending, stored (with an `id`), rejected or unknown.
function save(upload) {
  try {
    localStorage.setItem(prefix() + upload.key, JSON.stringify(upload));
  } catch {
    // The storage is full, so the entry lasts only until a reload.
  }
}

export function enter(names) {
  const entries = names.map((name) => ({ key: (last = Math.max(last + 1, Date.now() * 1000)), name, stage: "queued" }));
  entries.forEach(save);
  update({ uploads: [...state.uploads, ...entries] });
  return entries.map((entry) => entry.key);
}

export function amend(key, changes) {
  const uploads = state.uploads.map((upload) => (upload.key === key ? { ...upload, ...changes } : upload));
  uploads.filter((upload) => upload.key === key).forEach(save); // another tab may have cleared it
  update({ uploads });
}

export const isUnderWay = (upload) => ["queued", "sending"].includes(upload.stage);

export function forget(isDone) {
  for (const upload of state.uploads.filter(isDone)) localStorage.removeItem(prefix() + upload.key);
  update({ uploads: state.uploads.filter((upload) => !isDone(upload)) });
}

// Whether a file that another page was sending will arrive, only that page knows.
function load(text) {
  const upload = JSON.parse(text);
  return isUnderWay(upload) || upload.stage === "unsent" ? { ...upload, stage: "unknown", note: "" } : upload;
}

const byKey = (a, b) => a.key - b.key;
let loadedFor = null;

watch(["access"], () => {
  if (!state.access || loadedFor === prefix()) return;
  loadedFor = prefix();
  const uploads = storedKeys().map((key) => load(localStorage.getItem(key)));
  const filter = uploads.length || state.access.name || !state.access.may.includes("view") ? "mine" : "all";
  update({ uploads: uploads.sort(byKey), filter });
});
addEventListener("storage", ({ key, newValue }) => {
  if (!state.access || !key?.startsWith(prefix()) || key.includes(":", prefix().length)) return;
  const others = state.uploads.filter((upload) => prefix() + upload.key !== key);
  update({ uploads: [...others, ...(newValue ? [load(newValue)] : [])].sort(byKey) });
});
