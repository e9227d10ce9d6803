// The totals, and the cells by group.

import { colourOf, showMap } from "./charts.js";
import { MISSING, bar, byId, count, element, fill, note, number, percent, size } from "./text.js";

const sum = (cells, field) => cells.reduce((total, cell) => total + cell[field], 0);
const hitRate = ({ requests, misses, errors }) => percent(Math.max(0, requests - misses - errors), requests);

export function showTotals({ totals, cells, load_imbalance }) {
  const served = totals.served_bytes;
  const ofServed = (bytes) => (served ? `${percent(bytes, served)} of bytes served` : "nothing served yet");
  const tiles = [
    ["Requests", number(totals.requests), count(totals.errors, "error")],
    ["Hit rate", hitRate(totals), `${size(served)} served`],
    ["Backhaul", size(totals.origin_bytes), ofServed(totals.origin_bytes)],
    ["Peer traffic", size(totals.peer_bytes), ofServed(totals.peer_bytes)],
    ["Busiest cell", load_imbalance ? `${load_imbalance.toFixed(2)}×` : MISSING, "the mean load"],
    ["Stored", size(sum(cells, "used")), `of ${size(sum(cells, "capacity"))}`],
  ];
  const tile = ([name, value, detail]) =>
    element("div", { class: "card" },
      element("dt", {}, name), element("dd", { class: "value" }, value), element("dd", { class: "note" }, detail));
  fill(byId("totals"), ...tiles.map(tile));
}

export function showCells(cells, planned) {
  const sorted = [...cells].sort((one, other) => one.id.localeCompare(other.id, "en", { numeric: true }));
  const shared = planned.filter((ids) => ids.length > 1);
  const groups = shared.map((ids) => sorted.filter((cell) => ids.includes(cell.id)));
  const grouped = new Set(shared.flat());
  const alone = sorted.filter((cell) => !grouped.has(cell.id));
  const heading = (members, index) => {
    if (members === alone) return `${count(alone.length, "cell")} in no group`;
    const name = groups.length === 1 && !alone.length ? "One pool" : `Group ${index + 1}`;
    return `${name}: ${count(members.length, "cell")} sharing ${size(sum(members, "capacity"))}`;
  };
  const section = (members, index) =>
    element("div", { class: "group", style: `--colour: ${colourOf(index)}; --cells: ${members.length}` },
      element("h3", {}, heading(members, index)), element("div", { class: "cells" }, ...members.map(card)));
  const all = [...groups, alone].filter((members) => members.length);
  const none = note("No cell has registered. Start one with: cellcache serve cell --controller URL");
  fill(byId("groups"), ...(all.length ? all.map(section) : [none]));
  showMap(all);
}

function card({ id, state, used, capacity, counters, repairs_pending }) {
  const repairs = repairs_pending ? `, ${count(repairs_pending, "repair")} due` : "";
  const hits = counters.requests ? `, ${hitRate(counters)} hits` : "";
  return element("div", { class: "cell", "data-state": state, "data-id": id },
    element("div", {}, element("strong", {}, id), element("span", { class: "badge" }, state)),
    bar(capacity ? used / capacity : 0),
    note(`${size(used)} of ${size(capacity)}${repairs}`),
    note(count(counters.requests, "request") + hits),
    note(`${size(counters.served_bytes + counters.peer_bytes)} sent`));
}
