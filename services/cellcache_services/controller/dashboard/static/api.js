// Calls to the controller. Paths are relative, so that the page also works under a proxy's prefix.

const TIMEOUT_MS = 10_000;

/** A route's JSON. A refusal is thrown with the problem document's own words, and its `status`. */
export async function ask(path, options = {}) {
  const response = await fetch(path, { cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS), ...options });
  if (!response.ok) throw await refusal(response);
  return response.json();
}

export async function refusal(response) {
  const problem = await response.json().catch(() => ({}));
  const message = problem.detail ?? problem.title ?? `status ${response.status}`;
  return Object.assign(new Error(message), { status: response.status });
}
