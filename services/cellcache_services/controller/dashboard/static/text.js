// Elements and the text in them. Names come from viewers' URLs, so nothing here is ever parsed as HTML.

export const MISSING = "–";
export const byId = (id) => document.getElementById(id);

/** An element. A child that is a string becomes a text node. */
export function element(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

/** Replace an element's children only if they differ, so that a selection outlasts a refresh. */
export function fill(parent, ...children) {
  const same = (child, index) => child.isEqualNode(parent.childNodes[index]);
  if (children.length !== parent.childNodes.length || !children.every(same)) parent.replaceChildren(...children);
}

export const note = (text) => element("p", { class: "note" }, text);

export const bar = (part) => element("div", { class: "bar" }, element("span", { style: `width: ${100 * part}%` }));

/** A list of [name, value] pairs. */
export function facts(pairs) {
  const row = ([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, String(value)));
  return element("dl", { class: "facts" }, ...pairs.map(row));
}

export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: 2 });
export const label = (key) => key[0].toUpperCase() + key.slice(1).replaceAll("_", " ");
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
export const percent = (part, whole) => (whole ? `${((100 * part) / whole).toFixed(1)}%` : MISSING);

/** The binary unit that suits a size, as [name, bytes in it]. */
export function unitOf(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return [["B", "KiB", "MiB", "GiB", "TiB"][power], 1024 ** power];
}

export function size(bytes) {
  const [name, scale] = unitOf(bytes);
  return `${(bytes / scale).toFixed(scale === 1 ? 0 : 1)} ${name}`;
}
