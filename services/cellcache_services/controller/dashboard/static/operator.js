// What needs the token. It stays in its field: it is sent to the controller alone, and never stored.

import { ask } from "./api.js";
import { byId, element, facts, fill, note } from "./text.js";

const PLANNING_TIMEOUT_MS = 600_000;
const form = byId("operate");

async function explain(headers) {
  const user = form.elements.user.value;
  if (!user) return note("Give the id of a user.");
  const explanation = await ask(`v1/users/${encodeURIComponent(user)}`, { headers });
  const text = (value) => (Array.isArray(value) ? value.join(", ") : typeof value === "object" ? JSON.stringify(value) : value);
  const known = Object.entries(explanation).filter(([, value]) => value !== null);
  return facts(known.map(([name, value]) => [name.replaceAll("_", " "), text(value)]));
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
