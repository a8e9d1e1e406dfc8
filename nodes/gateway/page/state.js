// What the parts of the page share. Each watches the keys that it shows.

export const state = {
  access: null, // what the token may do; null until one is accepted
  tab: "map",
  details: false, // on a phone, whether the map's panel takes the place of the model
  filter: "mine",
  trouble: "",
  summary: null, // the map's counts and models, and the fates of files
  uploads: [],
  removed: new Set(), // from this page, which the service may not show yet
  chosen: null, // a model's id; null follows the main one
  scene: null,
  selected: null, // an image's id
  selection: null, // what the viewer says of it
  pairing: null, // the first of two photos that overlap
  located: null, // a photo's pose, with its model's id
};

const watchers = [];

export function watch(keys, react) {
  watchers.push({ keys, react });
}

export function update(changes) {
  const changed = Object.keys(changes).filter((key) => state[key] !== changes[key]);
  Object.assign(state, changes);
  for (const { keys, react } of watchers) if (keys.some((key) => changed.includes(key))) react();
}

export const may = (action) => state.access?.may.includes(action) ?? false;
export const models = () => state.summary?.models ?? [];
export const shownModel = () => models().find((model) => model.id === state.chosen) ?? models()[0];
