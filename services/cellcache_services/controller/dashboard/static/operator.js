// What needs the token. It stays in its field: it is sent to the controller alone, and never stored.

import { ask } from "./api.js";
import { byId, element, facts, fill, note } from "./text.js";

const PLANNING_TIMEOUT_MS = 600_000;
const form = byId("operate");

async function explain(headers) {
  const user = form.elements.user.value;
  if (!user) return note("Give the id of a user.");
  const { reason, cell, group, cluster, requests } = await ask(`v1/users/${encodeURIComponent(user)}`, { headers });
  const rows = [
    cell && ["Own cell", cell],
    group.length > 1 && ["Group", group.join(", ")],
    cluster !== null && ["Cluster", cluster + 1],
    ["Requests remembered", requests],
  ];
  return element("div", {}, note(reason), facts(rows.filter(Boolean)));
}

async function replan(headers) {
  fill(byId("answer"), note("Planning"));
  const plan = await ask("v1/plan", { method: "POST", headers, signal: AbortSignal.timeout(PLANNING_TIMEOUT_MS) });
  return note(`Plan ${plan.version} is in force.`);
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const action = event.submitter.value === "replan" ? replan : explain;
  const fault = (error) => element("p", { class: "fault" }, error.message);
  fill(byId("answer"), await action({ Authorization: `Bearer ${form.elements.token.value.trim()}` }).catch(fault));
});
form.elements.token.addEventListener("input", () => fill(byId("answer")));
