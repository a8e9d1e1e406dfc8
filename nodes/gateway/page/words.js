// Numbers and states, as the page says them.

export const number = (value) => value.toLocaleString("en");
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
export const sentence = (text) => text && text[0].toUpperCase() + text.slice(1).replace(/\.?$/, ".");
export const modelName = (order) => (order ? `model ${order}` : "the main model");
export const modelTitle = (order) => (order ? `Model ${order}` : "Main model");

export function metres(value) {
  const [amount, unit] = value >= 1000 ? [value / 1000, "km"] : [value, "m"];
  return `${amount.toLocaleString("en", { maximumSignificantDigits: 3 })} ${unit}`;
}

// As a search field of a map takes it.
export function place(latitude, longitude, height = null) {
  return `${latitude.toFixed(7)}, ${longitude.toFixed(7)}${height === null ? "" : `, height ${height.toFixed(1)} m`}`;
}

export const isJudged = (quality) => quality.findings[0]?.code !== "not_judged";

export function verdict(quality) {
  if (!isJudged(quality)) return { words: "not judged yet", tone: "" };
  if (!quality.stale) return { words: quality.verdict, tone: quality.verdict };
  return { words: `was ${quality.verdict}`, tone: quality.verdict === "good" ? "" : quality.verdict };
}
