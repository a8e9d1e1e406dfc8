// Building the page. Names and causes come from other people, so nothing here or elsewhere parses a string as markup.

export const element = (id) => document.getElementById(id);

// `tag` may carry classes, as in "li.row". Children that are strings become text, and empty ones are left out.
export function make(tag, properties = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const node = document.createElement(name);
  const { tone, ...rest } = properties;
  node.classList.add(...classes);
  if (tone) node.dataset.tone = tone;
  Object.assign(node, rest).append(...children.flat().filter(Boolean));
  return node;
}

const built = new WeakMap();

// One child for each item of plain data. An unchanged item keeps its node, and with it its focus and its picture.
export function render(parent, items, build) {
  const before = built.get(parent) ?? new Map();
  const now = new Map();
  for (const item of items) {
    const key = JSON.stringify(item);
    now.set(key, before.get(key) ?? build(item));
  }
  for (const [key, node] of before) if (!now.has(key)) node.remove();
  [...now.values()].forEach((node, index) => {
    if (parent.children[index] !== node) parent.insertBefore(node, parent.children[index] ?? null);
  });
  built.set(parent, now);
}

export function onFiles(input, take) {
  input.onchange = () => {
    take([...input.files]);
    input.value = "";
  };
}
