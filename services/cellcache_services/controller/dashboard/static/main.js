// Keeps the page up to date.

import { ask } from "./api.js";
import { showCells, showTotals } from "./cells.js";
import { showCurves } from "./charts.js";
import "./operator.js";
import { showClusters, showPlan } from "./plan.js";
import { offer } from "./player.js";
import { byId, count } from "./text.js";
import { showViewers } from "./viewers.js";

const REFRESH_MS = 2000;

let plan = null;

function showStatus(text, state) {
  byId("status").textContent = text;
  byId("status").dataset.state = state;
}

async function read() {
  const seconds = Number(byId("period").value);
  const [stats, series] = await Promise.all([ask("v1/stats"), ask(`v1/stats/series?seconds=${seconds}`)]);
  if (plan?.version !== stats.plan_version) plan = await ask("v1/plan");
  return { stats, series, seconds };
}

function show({ stats, series, seconds }) {
  const { cells } = stats;
  const live = cells.filter((cell) => cell.state === "live").length;
  const state = cells.some((cell) => ["silent", "unreachable"].includes(cell.state)) ? "silent" : live ? "live" : "waiting";
  showStatus(cells.length ? `${live} of ${count(cells.length, "cell")} live` : "Waiting for cells", state);
  showTotals(stats);
  showViewers(stats);
  showCurves(series.points, seconds);
  showCells(cells, plan.groups);
  showPlan(plan, stats.plan_failure);
  showClusters(plan);
  offer(cells, plan.clusters.flatMap((cluster) => cluster.top));
}

function showLost() {
  plan = null; // The controller may come back with another plan of the same version.
  showStatus("The controller does not answer; trying again", "silent");
}

async function keepUpToDate() {
  const state = await read().catch(showLost);
  setTimeout(() => requestAnimationFrame(keepUpToDate), REFRESH_MS); // A hidden tab gets no frames, and so rests.
  document.querySelector("main").classList.toggle("stale", !state);
  if (state) show(state);
}

keepUpToDate();
