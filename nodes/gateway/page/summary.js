// Keeps the map's counts fresh. They come in one answer with the list that stands under them, so the two agree.

import { poll, read } from "./api.js";
import { element, make } from "./dom.js";
import { complain } from "./session.js";
import { state, update, watch } from "./state.js";
import { count, number, verdict } from "./words.js";

const wantsAll = () => (state.tab === "photos" ? state.filter !== "mine" : state.tab === "map" && state.summary?.models.length === 0);

// In the summary, `asked` holds the ids that it answers for, or null for all.
async function refresh() {
  if (!state.access) return;
  const ids = wantsAll() ? null : state.uploads.map((upload) => upload.id).filter((id) => id !== undefined);
  const known = JSON.stringify(state.summary?.asked) === JSON.stringify(ids) ? state.summary.version : "";
  const summary = await read("viewer/progress", "POST", { ids, known });
  if (summary && !summary.version.startsWith(state.access.map)) return location.reload(); // another map is served now
  update({ trouble: "", ...(summary && { summary: { ...summary, asked: ids } }) });
}

function counts({ images, waiting, models }) {
  if (!images) return ["The map is empty"];
  const [main = 0, ...others] = models.map((model) => model.images);
  const apart = others.reduce((sum, size) => sum + size, 0);
  const rest = [[apart, "apart"], [images - waiting - main - apart, "not placed"], [waiting, "waiting"]];
  const { words, tone } = main ? verdict(models[0].quality) : {};
  return [
    `${number(main)} of ${count(images, "image")} in the main model`,
    main ? make("span", {}, " (", make("b", { tone }, words), ")") : "",
    ...rest.filter(([size]) => size > 0).map(([size, what]) => `, ${number(size)} ${what}`),
  ];
}

export const hurrySummary = poll(refresh, complain);
watch(["access", "tab", "filter"], hurrySummary);
watch(["summary", "trouble"], () => {
  element("counts").replaceChildren(...(state.trouble || !state.summary ? [state.trouble] : counts(state.summary)));
});
