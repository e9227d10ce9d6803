// The plan in force, and its clusters. Neither names a user.

import { byId, count, element, facts, fill, label, note, number } from "./text.js";

const MOST_CLUSTERS = 100;
const MOST_TITLES = 8;

/** A key as people read it. The origin's synthetic objects carry their size before their name. */
function title(key) {
  const name = key.replace(/^\/synthetic\/\d+\//, "");
  try {
    return decodeURIComponent(name);
  } catch {
    return name;
  }
}

export function showPlan(plan, failure) {
  const fault = failure ? [element("p", { class: "fault" }, `The last replan failed: ${failure}`)] : [];
  if (!plan.version) return fill(byId("plan"), ...fault, note("The first plan is made when a cell joins."));
  const preloads = Object.values(plan.preload_counts).reduce((total, objects) => total + objects, 0);
  const rows = [
    ["Version", plan.version],
    ["Strategy", plan.strategy],
    plan.made && ["Made", new Date(plan.made * 1000).toLocaleString()],
    ["From", `${count(plan.requests, "request")} by ${count(plan.users, "user")}`],
    ["Moved", count(plan.moved_users, "user")],
    ["Placement, eviction", `${plan.rules.placement}, ${plan.rules.policy}`],
    plan.strategy === "adaptive" && ["Protected blocks outlive", count(plan.rules.survive, "lost cell")],
    preloads && ["To preload", count(preloads, "object")],
    ...Object.entries(plan.figures).map(([name, value]) => [label(name), number(value)]),
  ];
  fill(byId("plan"), ...fault, facts(rows.filter(Boolean)));
}

export function showClusters({ clusters, strategy, requests }) {
  const row = ({ users, requests, cells, top }, index) =>
    element("div", { class: "cluster" },
      element("h3", {}, `Cluster ${index + 1}${cells.length ? `, on ${cells.join(", ")}` : ""}`),
      note(`${count(users, "user")}, ${count(requests, "request")}`),
      element("ol", {}, ...top.slice(0, MOST_TITLES).map((key) => element("li", {}, title(key)))));
  const rows = clusters.slice(0, MOST_CLUSTERS).map(row);
  if (clusters.length > MOST_CLUSTERS) rows.push(note(`And ${clusters.length - MOST_CLUSTERS} more, in /v1/plan.`));
  const why = requests ? `This ${strategy} plan has none.` : "None yet: this plan was made without requests to learn from.";
  fill(byId("clusters"), ...(rows.length ? rows : [note(why)]));
}
