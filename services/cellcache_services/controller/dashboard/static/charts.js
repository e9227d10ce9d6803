// The curves over time, and the map of cells.

import { byId, unitOf } from "./text.js";

// Okabe and Ito's colours, which colour-blind readers can tell apart.
const PALETTE = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7c5cd6", "#8ab000"];
const GRID = "rgba(128, 128, 128, 0.2)";
const AXIS = { automargin: true, gridcolor: GRID, zerolinecolor: GRID, fixedrange: true, ticklabelstandoff: 6 };
const MOST_STEPS = 120;
const MOST_LABELS = 30;

export const colourOf = (group) => PALETTE[group % PALETTE.length];

// plotly.js is large, so the rest of the page does not wait for it.
const loaded = new Promise((resolve) => (window.Plotly ? resolve() : byId("plotly").addEventListener("load", resolve)));

async function draw(id, data, layout) {
  await loaded;
  const { color, fontFamily } = getComputedStyle(document.body);
  const common = {
    font: { color, family: fontFamily, size: 11 },
    margin: { l: 8, r: 12, t: 8, b: 8 },
    paper_bgcolor: "rgba(0, 0, 0, 0)",
    plot_bgcolor: "rgba(0, 0, 0, 0)",
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom" },
  };
  Plotly.react(id, data, { ...common, ...layout }, { responsive: true, displayModeBar: false });
}

/** The growth of each counter between samples, of which a long period keeps every few. */
function steps(points) {
  const stride = Math.ceil(points.length / MOST_STEPS);
  const kept = points.filter((_, index) => (points.length - 1 - index) % stride === 0);
  return kept.slice(1).map((point, index) => {
    const before = kept[index];
    const growth = Object.entries(point.totals).map(([name, total]) => [name, Math.max(0, total - before.totals[name])]);
    return { ...Object.fromEntries(growth), at: new Date(point.time * 1000), seconds: point.time - before.time };
  });
}

export function showCurves(points, seconds) {
  const all = steps(points);
  const x = all.map((step) => step.at);
  const end = x.at(-1) ?? new Date();
  const start = Math.max(end - seconds * 1000, Math.min(x[0] ?? end, end - 60_000));
  const xaxis = { ...AXIS, type: "date", range: [new Date(start), end], tickformat: "%H:%M:%S", nticks: 5 };
  const idle = (busy, text) => (busy ? [] : [{ text, showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5 }]);

  const hits = all.map(({ requests, misses, errors }) => (requests ? Math.max(0, 1 - (misses + errors) / requests) : null));
  draw("hit-rate", [{ x, y: hits, mode: "lines+markers", marker: { size: 4 }, cliponaxis: false, line: { color: PALETTE[2] } }], {
    xaxis,
    yaxis: { ...AXIS, range: [0, 1.04], tickformat: ".0%" },
    annotations: idle(all.some((step) => step.requests), "No requests in this period"),
  });

  const flows = [
    ["To viewers", "served_bytes", PALETTE[0]],
    ["Between cells", "peer_bytes", PALETTE[6]],
    ["Backhaul", "origin_bytes", PALETTE[1]],
  ];
  const rates = (counter) => all.map((step) => step[counter] / step.seconds);
  const most = Math.max(0, ...flows.flatMap(([, counter]) => rates(counter)));
  const [unit, scale] = unitOf(most);
  const line = ([name, counter, color]) => {
    const fill = counter === "origin_bytes" ? "tozeroy" : "none";
    return { name, x, y: rates(counter).map((rate) => rate / scale), mode: "lines", line: { color }, fill };
  };
  draw("traffic", flows.map(line), {
    xaxis,
    yaxis: { ...AXIS, range: [0, (1.05 * most) / scale || 4], ticksuffix: ` ${unit}/s`, hoverformat: ".1f" },
    hovermode: "x unified",
    annotations: idle(most, "No traffic in this period"),
  });
}

/** Cells that have a position, in their group's colour and with their range. */
export function showMap(groups) {
  const placed = groups
    .flatMap((cells, group) => cells.map((cell) => ({ ...cell, colour: colourOf(group) })))
    .filter((cell) => cell.position);
  byId("map").hidden = !placed.length;
  if (!placed.length) return;
  const reach = ({ position: [x, y], range, colour }) => ({
    type: "circle", x0: x - range, x1: x + range, y0: y - range, y1: y + range,
    fillcolor: colour, opacity: 0.1, line: { width: 0 }, layer: "below",
  });
  const cells = {
    x: placed.map((cell) => cell.position[0]),
    y: placed.map((cell) => cell.position[1]),
    text: placed.map((cell) => cell.id),
    hovertext: placed.map((cell) => `${cell.id}: ${cell.state}`),
    hoverinfo: "text",
    mode: placed.length <= MOST_LABELS ? "markers+text" : "markers",
    textposition: "top center",
    cliponaxis: false,
    marker: {
      size: 11,
      color: placed.map((cell) => (cell.state === "silent" ? "#d32f2f" : cell.colour)),
      symbol: placed.map((cell) => ({ live: "circle", silent: "x" })[cell.state] ?? "circle-open"),
    },
  };
  draw("map", [cells], {
    xaxis: { ...AXIS, ticksuffix: " m" },
    yaxis: { ...AXIS, ticksuffix: " m", scaleanchor: "x" },
    shapes: placed.filter((cell) => cell.range).map(reach),
  });
}
