// The list of files, with what became of each.

import { element, make, render } from "./dom.js";
import { forget, isUnderWay } from "./ledger.js";
import { row } from "./pictures.js";
import { removeButton } from "./removal.js";
import { may, models, state, update, watch } from "./state.js";
import { go } from "./tabs.js";
import { count, modelName, number, sentence } from "./words.js";

const PAGE = 40;
const FILTERS = { mine: "Mine", all: "All", apart: "Apart", unplaced: "Not placed" };
const FATES = {
  joined: { words: "in the main model", tone: "good" },
  apart: { words: "apart from the main model", tone: "doubtful" },
  unplaced: { words: "not placed yet", tone: "doubtful" },
  pending: { words: "being mapped" },
  sending: { words: "being sent" },
  queued: { words: "waiting" },
  unsent: { words: "not sent", tone: "bad", why: "the page was closed first; choose it again" },
  rejected: { words: "rejected", tone: "bad" },
  removed: { words: "removed" },
};
let shown = PAGE;

function whereabouts({ fate, placed, frames, reason }) {
  const parts = Object.entries(placed).map(([model, images]) => [modelName(Number(model)), images]);
  if (frames !== null) {
    const shares = parts.map(([model, images]) => `, ${number(images)} in ${model}`);
    return [count(frames, "frame") + shares.join(""), reason];
  }
  if (fate === "apart") return [`in ${parts[0][0]}, which needs photos that link it`];
  return fate === "unplaced" ? [reason] : [];
}

function fromEntry(entry) {
  const { id, name, image, placed } = entry;
  if (state.removed.has(id)) return { id, name, fate: "removed", notes: [], models: [] };
  return { id, name, image, fate: entry.fate, notes: whereabouts(entry), models: Object.keys(placed).map(Number) };
}

function mine() {
  const entries = new Map(state.summary?.entries.map((entry) => [entry.id, entry]));
  const asked = new Set(state.summary?.asked);
  return state.uploads.map(({ key, id, name, stage, note }) => {
    const fate = stage !== "stored" ? stage : asked.has(id) ? "removed" : "pending";
    const line = entries.has(id) ? fromEntry(entries.get(id)) : { id, fate, notes: [FATES[fate].why], models: [] };
    return { ...line, key, name, notes: [...line.notes, note] };
  });
}

// The latest files first, but a batch that is being sent from its start. Null while the answer is on its way.
function lines() {
  if (state.filter === "mine") {
    const all = mine();
    const isActive = (line) => line.fate === "sending";
    return [...all.filter(isActive), ...all.filter((line) => !isActive(line) && line.fate !== "queued").reverse(),
      ...all.filter((line) => line.fate === "queued")];
  }
  if (state.summary?.asked !== null) return null;
  return state.summary.entries.map(fromEntry).filter((line) => ["all", line.fate].includes(state.filter)).reverse();
}

function build({ key, id, name, image, fate, notes, models: held }) {
  const { words, tone } = FATES[fate];
  const isInMap = id !== undefined && fate !== "removed";
  const said = [
    make("span.state", { tone }, words),
    fate === "sending" && make("progress", { id: `progress-${key}`, max: 1, value: 0 }),
    make("small", {}, notes.filter(Boolean).join("; ")),
  ];
  const node = row({ id: image, name, placed: held.length > 0 }, said, isInMap && removeButton(id, name));
  node.dataset.state = fate;
  return node;
}

function apartNote({ order, id, images, advice }) {
  const onclick = () => go("map", { chosen: id, selected: null });
  return make("div.note", { tone: "doubtful" },
    make("p", {}, make("b", {}, `Model ${order}, of ${count(images, "image")}, stands apart. `), sentence(advice)),
    may("view") && make("div", {}, make("button.link", { onclick }, "Show it on the map")));
}

function tally(all) {
  if (!all) return "Loading…";
  const sizes = Object.entries(FATES).map(([fate, { words }]) => [all.filter((line) => line.fate === fate).length, words]);
  const parts = sizes.filter(([size]) => size).map(([size, words]) => `${number(size)} ${words}`);
  return all.length ? `${count(all.length, "file")}: ${parts.join(", ")}` : state.filter === "mine" ? "" : "None.";
}

function show() {
  if (!state.access || state.tab !== "photos") return;
  const all = lines();
  const filters = Object.keys(FILTERS).filter((filter) => filter !== "mine" || state.uploads.length);
  render(element("filters"), filters, (filter) =>
    make("button", { value: filter, onclick: () => update({ filter }) }, FILTERS[filter]));
  for (const button of element("filters").children) button.ariaPressed = String(button.value === state.filter);
  element("tally").textContent = tally(all);
  const touched = new Set(state.filter === "all" ? [] : all?.flatMap((line) => line.models));
  const apart = models().map(({ id, images, advice }, order) => ({ order, id, images, advice }));
  render(element("apart"), apart.filter(({ order }) => order && touched.has(order)), apartNote);
  render(element("list"), (all ?? []).slice(0, shown).map((line) => ({ ...line, may: state.access.may })), build);
  element("more").hidden = !all || all.length <= shown;
  element("clear").hidden = state.filter !== "mine" || state.uploads.every(isUnderWay);
}

element("more").onclick = () => {
  shown += 5 * PAGE;
  show();
};
element("clear").onclick = () => forget((upload) => !isUnderWay(upload));
watch(["filter"], () => (shown = PAGE));
watch(["access", "tab", "filter", "summary", "uploads", "removed"], show);
