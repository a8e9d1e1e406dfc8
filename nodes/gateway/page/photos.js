// The list of files, with what became of each.

import { element, make, render } from "./dom.js";
import { forget, isUnderWay } from "./ledger.js";
import { overlapButton } from "./moderation.js";
import { row } from "./pictures.js";
import { removeButton } from "./removal.js";
import { may, models, state, update, watch } from "./state.js";
import { go } from "./tabs.js";
import { advice, count, modelName, number, sentence } from "./words.js";

const PAGE = 40;
const FILTERS = { mine: "Mine", all: "All", apart: "Apart", unplaced: "Not placed" };
const FATES = {
  joined: { words: "in the main model", tone: "good" },
  apart: { words: "apart from the main model", tone: "doubtful" },
  unplaced: { words: "not placed yet", tone: "doubtful" },
  pending: { words: "being mapped" },
  sending: { words: "being sent" },
  queued: { words: "waiting" },
  waiting: { words: "awaiting approval", why: "only the organiser can see it until then" },
  unknown: { words: "not confirmed", tone: "doubtful", why: "another tab is sending it, or the page was closed first; choosing it again does no harm" },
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
  const { id, name, image, placed, fate, own } = entry;
  if (state.removed.has(id)) return { id, name, fate: "removed", notes: [], models: [] };
  const notes = [FATES[fate].why, ...whereabouts(entry)];
  return { id, name, stored: name, image, fate, own, notes, models: Object.keys(placed).map(Number) };
}

// What this browser has sent, after what an invited contributor has sent from elsewhere.
function mine() {
  const listed = state.summary?.asked ? state.summary.entries : [];
  const [entries, asked] = [new Map(listed.map((entry) => [entry.asked, entry])), new Set(state.summary?.asked)];
  const here = state.uploads.map(({ key, id, name, stage, note }) => {
    const fate = stage !== "stored" ? stage : asked.has(id) ? "removed" : String(id).startsWith("waiting") ? "waiting" : "pending";
    const line = entries.has(id) ? fromEntry(entries.get(id)) : { id, fate, notes: [FATES[fate].why], models: [] };
    return { ...line, key, name, notes: [...line.notes, note] };
  });
  return [...listed.filter((entry) => entry.asked === null).map(fromEntry), ...here];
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

function build({ key, id, name, stored, own, image, fate, notes, models: held }) {
  const { words, tone } = FATES[fate];
  const isLoose = Number.isInteger(id) && (["apart", "unplaced"].includes(fate) || (state.pairing && fate === "joined"));
  const actions = stored && make("div.actions", {}, isLoose && overlapButton(id, stored), removeButton(id, stored, own));
  const said = [
    make("span.state", { tone }, words),
    fate === "sending" && make("progress", { id: `progress-${key}`, max: 1, value: 0 }),
    make("small", {}, notes.filter(Boolean).map(advice).join("; ")),
  ];
  const node = row({ id: image, name, placed: held.length > 0 }, said, actions);
  node.dataset.state = fate;
  return node;
}

function apartNote(apart) {
  const [{ number: order, id, images, advice: why }] = apart;
  const onclick = () => go("map", { chosen: id, selected: null });
  const words = apart.length > 1
    ? [make("b", {}, `${apart.length} models stand apart, with ${count(apart.reduce((sum, one) => sum + one.images, 0), "image")}.`)]
    : [make("b", {}, `Model ${order}, of ${count(images, "image")}, stands apart. `), sentence(why)];
  return make("div.note", { tone: "doubtful" }, make("p", {}, words),
    may("view") && make("div", {}, make("button.link", { onclick }, `Show ${apart.length > 1 ? "them" : "it"} on the map`)));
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
  const filters = Object.keys(FILTERS).filter((filter) => filter !== "mine" || state.uploads.length || state.access.name);
  render(element("filters"), filters, (filter) =>
    make("button", { value: filter, onclick: () => update({ filter }) }, FILTERS[filter]));
  for (const button of element("filters").children) button.ariaPressed = String(button.value === state.filter);
  element("tally").textContent = tally(all);
  const touched = new Set(state.filter === "all" ? [] : all?.flatMap((line) => line.models));
  const apart = models().slice(1).filter((model) => touched.has(model.number)).map((model) => ({ ...model, quality: null }));
  render(element("apart"), apart.length ? [apart] : [], apartNote);
  render(element("list"), (all ?? []).slice(0, shown).map((line) => ({ ...line, may: state.access.may, pairing: state.pairing })), build);
  element("more").hidden = !all || all.length <= shown;
  element("clear").hidden = state.filter !== "mine" || state.uploads.every(isUnderWay);
}

element("more").onclick = () => {
  shown += 5 * PAGE;
  show();
};
element("clear").onclick = () => forget((upload) => !isUnderWay(upload));
watch(["filter"], () => (shown = PAGE));
watch(["access", "tab", "filter", "summary", "uploads", "removed", "pairing"], show);
