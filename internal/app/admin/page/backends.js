import { latest } from "./api.js";
import { byId, code, element, fillTable, replaceIfChanged } from "./dom.js";
import { age, count } from "./format.js";

const getBackends = latest("backends");
const tones = { up: "good", draining: "warn", slow: "warn", down: "bad", foreign: "muted" };

// health shows a backend that is not down, but has a problem, as slow.
export function health({ name, state }, problems) {
  const shown = state !== "down" && problems.some((problem) => problem.backend === name && problem.severity === "warning") ? "slow" : state;
  return element("span", `pill ${tones[shown]}`, shown);
}

export async function refreshBackends(problems) {
  const reply = await getBackends({ limit: 1000 });
  if (!reply) return;
  const down = reply.backends.filter((backend) => backend.state === "down").length;
  byId("backend-count").textContent = count(reply.total) + (down ? `, ${down} down` : "");
  replaceIfChanged(byId("backend-names"), reply.backends.map((backend) => new Option(backend.name)));
  fillTable(byId("backends"), reply.backends, (backend) => backend.name, (backend) => [
    element("span", "stack", backend.name, code(backend.address || backend.public)),
    element("span", "stack", health(backend, problems), element("small", "muted", backend.since ? `for ${age(backend.since, reply.time)}` : "")),
    Object.assign(element("span", "", count(backend.users) + (backend.fallback ? "+" : "")), {
      title: backend.fallback ? "And all whom default or a domain sends here" : "",
    }),
    count(backend.connections),
    backend.latency_ms && backend.state !== "down" ? `${count(backend.latency_ms)} ms` : "–",
    lastError(backend, reply.time),
  ]);
}

function lastError(backend, now) {
  if (backend.error) return element("span", "bad", backend.error);
  if (backend.state === "foreign") return element("span", "muted", "Only referred to");
  return element("span", "muted", backend.last_error ? `${age(backend.last_error_at, now)} ago: ${backend.last_error}` : "");
}
