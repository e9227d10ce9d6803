// Plays a video, and shows where its blocks come from.
//
// A video element hides its response headers. So, ahead of the playhead, the page asks the same cell for one
// byte of each block, and reads that answer's `Cellcache-Sources`. The first blocks are asked for before the
// video starts, or they would all be found in the cache.

import { refusal } from "./api.js";
import { bar, byId, count, element, fill, size } from "./text.js";

const BLOCK_SIZE = 1 << 20;
const BLOCKS_AHEAD = 12;
const MOST_BLOCKS = 8192;
const KINDS = { local: "was held by", peer: "came from", coded: "was decoded from", origin: "came from the" };

const form = byId("play");
const video = document.querySelector("video");
let cells = [];
let showing = null;

/** One object, as far as it has been traced. */
class Showing {
  blocks = new Map();
  asked = new Set();
  stopper = new AbortController();

  async open(url) {
    const response = await this.ask(url, 0);
    this.url = response.url;
    const range = response.headers.get("Content-Range");
    this.size = Number(range ? range.split("/")[1] : response.headers.get("Content-Length"));
    this.cell = response.headers.get("Cache-Status")?.split(",").at(-1).split(";")[0].trim() ?? "the cell";
    this.count = Math.max(1, Math.ceil(this.size / BLOCK_SIZE));
    const button = (_, index) => element("button", { type: "button", "aria-label": `Block ${index + 1}`, value: index });
    byId("blocks").replaceChildren(...Array.from({ length: Math.min(this.count, MOST_BLOCKS) }, button));
    this.asked.add(0);
    this.record(0, whence(response));
  }

  async ask(url, index) {
    const headers = { Range: `bytes=${index * BLOCK_SIZE}-${index * BLOCK_SIZE}`, "Cellcache-Report": "no" };
    const response = await fetch(url, { headers, cache: "no-store", signal: this.stopper.signal });
    if (!response.ok) throw await refusal(response);
    await response.body.cancel();
    return response;
  }

  async trace(index) {
    if (index >= this.count || this.asked.has(index)) return;
    this.asked.add(index);
    const failed = (error) => ({ kind: "failed", sources: [], fault: error.message });
    this.record(index, await this.ask(this.url, index).then(whence, failed));
  }

  async traceFrom(first) {
    for (let index = first; index < first + BLOCKS_AHEAD && showing === this; index++) await this.trace(index);
  }

  record(index, block) {
    if (showing !== this) return;
    this.blocks.set(index, block);
    const button = byId("blocks").children[index];
    button?.setAttribute("data-kind", block.kind);
    button?.setAttribute("title", this.describe(index));
    const counts = new Map();
    for (const { sources } of this.blocks.values()) {
      for (const source of sources) counts.set(source, (counts.get(source) ?? 0) + 1);
    }
    const row = ([source, blocks]) =>
      element("div", { class: "source" }, element("span", {}, source), bar(blocks / this.blocks.size), count(blocks, "block"));
    fill(byId("sources"), ...[...counts].sort(([a], [b]) => a.localeCompare(b, "en", { numeric: true })).map(row));
  }

  describe(index) {
    const { kind, sources, fault } = this.blocks.get(index);
    return `Block ${index + 1} ${fault ? `failed: ${fault}` : `${KINDS[kind]} ${sources.join(", ")}`}.`;
  }

  async select(index) {
    await this.trace(index);
    if (showing !== this || !this.blocks.has(index)) return;
    byId("blocks").querySelector(".current")?.classList.remove("current");
    byId("blocks").children[index]?.classList.add("current");
    byId("block").textContent = this.describe(index);
  }
}

function whence({ headers }) {
  const sources = (headers.get("Cellcache-Sources") ?? "origin").split(",").map((source) => source.trim());
  const detail = /detail=(local|peer|coded)[^,]*$/.exec(headers.get("Cache-Status") ?? "")?.[1];
  return { kind: sources.includes("origin") ? "origin" : (detail ?? "peer"), sources };
}

function say(text, fault = false) {
  byId("play-status").textContent = text;
  byId("play-status").classList.toggle("fault", fault);
}

async function play(event) {
  event.preventDefault();
  showing?.stopper.abort();
  const mine = (showing = new Showing());
  video.removeAttribute("src");
  video.load();
  byId("player").hidden = true;
  const path = form.elements.path.value.trim().replace(/^\/*/, "/");
  const cell = cells.find(({ id }) => id === form.elements.cell.value);
  say(`Asking for ${path}`);
  try {
    await mine.open((cell ? cell.public_url.replace(/\/$/, "") : "watch") + path);
  } catch (error) {
    const cause = error.status ? error.message : "the cell cannot be reached from this browser; check its --public-url";
    if (showing === mine) say(`Could not play ${path}: ${cause}`, true);
    return;
  }
  say(`${size(mine.size)} in ${count(mine.count, "block")}, through ${mine.cell}.`);
  byId("player").hidden = video.hidden = false;
  await mine.select(0);
  await mine.traceFrom(1);
  if (showing !== mine) return;
  video.src = mine.url;
  video.play().catch(() => {}); // A browser may insist on a click; a real fault arrives as an `error` event.
}

/** Follow the playhead, taking the bitrate to be even. */
function follow() {
  if (!showing?.count || !Number.isFinite(video.duration)) return;
  const index = Math.min(showing.count - 1, Math.floor((video.currentTime / video.duration) * (showing.size / BLOCK_SIZE)));
  showing.select(index);
  showing.traceFrom(index + 1);
}

form.addEventListener("submit", play);
video.addEventListener("timeupdate", follow);
video.addEventListener("error", () => {
  video.hidden = true;
  say(`${byId("play-status").textContent} This browser cannot play it; click a block to ask for it.`);
});
byId("blocks").addEventListener("click", ({ target }) => target.value && showing.select(Number(target.value)));

/** Keep the form's choices up to date. */
export function offer(allCells, paths) {
  cells = allCells.filter((cell) => cell.state === "live");
  const select = form.elements.cell;
  const chosen = select.value;
  fill(select, select.options[0], ...cells.map(({ id }) => element("option", { value: id }, id)));
  select.value = cells.some(({ id }) => id === chosen) ? chosen : "";
  fill(byId("titles"), ...[...new Set(paths)].map((value) => element("option", { value })));
}
