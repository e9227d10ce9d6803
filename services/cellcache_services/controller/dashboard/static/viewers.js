// The link against its capacity, the playbacks in progress, and what the pool holds of their titles.

import { MISSING, bar, byId, count, element, fill, note, number } from "./text.js";

const MOST_ROWS = 12;
const WHY = {
  filtered: "better renditions were left out of the playlist",
  paced: "segments are paced",
};

const kbps = (value) => `${number(value)} kbit/s`;

function showLink({ used_mbps, spare_mbps, capacity_mbps, given_mbps }) {
  const used = `${number(used_mbps)}${capacity_mbps ? ` of ${number(capacity_mbps)}` : ""} Mbit/s`;
  let source = "The capacity is measured.";
  if (!capacity_mbps) source = "The capacity is not known, since the link has not been busy. --backhaul gives it.";
  else if (capacity_mbps === given_mbps) source = "The capacity is from --backhaul.";
  else if (given_mbps) source = `The link carries less than the ${number(given_mbps)} Mbit/s of --backhaul.`;
  const spare = spare_mbps ? `${number(spare_mbps)} Mbit/s go to prefetches and preloads. ` : "";
  fill(byId("link"),
    element("p", { class: "value" }, used),
    ...(capacity_mbps ? [bar(Math.min(1, used_mbps / capacity_mbps))] : []),
    note(spare + source));
}

function showPlaybacks({ playbacks, playbacks_held_back, held_back }) {
  const alike = new Map();
  for (const { title, kbps: rate, best_kbps, reason } of held_back) {
    const line = `${title} at ${number(rate)} of ${kbps(best_kbps)}: ${WHY[reason] ?? reason}`;
    alike.set(line, (alike.get(line) ?? 0) + 1);
  }
  const lines = [...alike].sort((one, other) => other[1] - one[1]).slice(0, MOST_ROWS);
  fill(byId("playbacks"),
    element("p", { class: "value" }, count(playbacks, "playback")),
    element("p", {}, playbacks_held_back ? `${playbacks_held_back} held back for want of link:` : "Nobody is held back."),
    ...lines.map(([line, viewers]) => note(`${viewers} on ${line}`)));
}

function showTitles({ titles }) {
  const rendition = ({ kbps: rate, cached }) =>
    element("div", {},
      note(`${rate ? kbps(rate) : "Segments"}: ${cached === null ? MISSING : `${Math.round(100 * cached)}%`}`),
      bar(cached ?? 0));
  const row = ({ title, playbacks, renditions }) =>
    element("div", { class: "cluster" },
      element("h3", {}, `${title}${playbacks ? `, ${count(playbacks, "playback")}` : ""}`),
      element("div", { class: "renditions" }, ...renditions.map(rendition)));
  const none = note("No HLS or DASH playlist has passed through yet.");
  fill(byId("cached-titles"), ...(titles.length ? titles.map(row) : [none]));
}

export function showViewers({ link, viewers }) {
  showLink(link);
  showPlaybacks(viewers);
  showTitles(viewers);
}
