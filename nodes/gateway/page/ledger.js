// The files that this browser has sent to this map. Each has a key of its own, so that two tabs do not overwrite.

import { state, update, watch } from "./state.js";

const prefix = () => `upload:${state.access.map}:`;
const storedKeys = () => Object.keys(localStorage).filter((key) => key.startsWith(prefix()));
let last = 0;

// An upload has a `key`, a `name` and a `stage`: queued, sending, stored (with an `id`), rejected or unsent.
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
  save(uploads.find((upload) => upload.key === key));
  update({ uploads });
}

export const isUnderWay = (upload) => ["queued", "sending"].includes(upload.stage);

export function forget(isDone) {
  for (const upload of state.uploads.filter(isDone)) localStorage.removeItem(prefix() + upload.key);
  update({ uploads: state.uploads.filter((upload) => !isDone(upload)) });
}

watch(["access"], () => {
  if (!state.access || state.uploads.length) return;
  const stored = storedKeys().map((key) => JSON.parse(localStorage.getItem(key)));
  const uploads = stored.map((upload) => (isUnderWay(upload) ? { ...upload, stage: "unsent", note: "" } : upload));
  const filter = uploads.length || !state.access.may.includes("view") ? "mine" : "all";
  update({ uploads: uploads.sort((a, b) => a.key - b.key), filter });
});
