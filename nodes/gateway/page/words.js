// Numbers and states, as the page says them.

import { models } from "./state.js";

export const number = (value) => value.toLocaleString("en");
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
const isMain = (model) => model === (models()[0]?.number ?? 0);
export const modelName = (model) => (isMain(model) ? "the main model" : `model ${model}`);
export const modelTitle = (model) => (isMain(model) ? "Main model" : `Model ${model}`);

// The service words its advice for the command line. What a page can do is named by its own controls.
const ON_THE_PAGE = [
  [/`covimap remove`/g, "press Remove beside"],
  [/`covimap status --images`/g, "the Photos page"],
  [/add --described-only/g, "tick “only the frames that have features”"],
  [/(add|use|give|with) --crs/g, "$1 the projected coordinates"],
  [/\bfeed (?=it|the)/g, "upload "],
  [/, or [^,;]*--[a-z][^,;]*/g, ""],
  [/(?<=^|; )[^;]*(--[a-z]|`covimap)[^;]*/g, "whoever runs the service can mend this, as its status says"],
  [/`/g, ""],
];
export const advice = (text) => ON_THE_PAGE.reduce((words, rule) => words.replace(...rule), text ?? "");
export const sentence = (text) => text && advice(text).replace(/^./, (first) => first.toUpperCase()).replace(/\.?$/, ".");

export const MEANINGS = {
  good: "No check found a serious fault in it.",
  doubtful: "It may be wrong. Read the findings before you rely on it.",
  bad: "It is wrong. Do not use it as it is.",
};

export function metres(value) {
  const [amount, unit] = value >= 1000 ? [value / 1000, "km"] : [value, "m"];
  return `${amount.toLocaleString("en", { maximumSignificantDigits: 3 })} ${unit}`;
}

// As a search field of a map takes it, with no more digits than the `deviation` in metres allows.
export function place(latitude, longitude, height, deviation) {
  const digits = Math.min(7, Math.max(2, Math.round(5.3 - Math.log10(deviation || 0.001))));
  const level = height === null ? "" : `, height ${height.toFixed(deviation > 0.5 ? 0 : 1)} m`;
  const error = deviation ? `, good to ${metres(Number(deviation.toPrecision(2)))}` : "";
  return `${latitude.toFixed(digits)}, ${longitude.toFixed(digits)}${level}${error}`;
}

export const isJudged = (quality) => quality.findings[0]?.code !== "not_judged";

export function verdict(quality) {
  if (!isJudged(quality)) return { words: "not judged yet", tone: "" };
  if (!quality.stale) return { words: quality.verdict, tone: quality.verdict };
  return { words: `was ${quality.verdict}`, tone: quality.verdict === "good" ? "" : quality.verdict };
}
