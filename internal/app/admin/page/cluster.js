import { latest } from "./api.js";
import { byId, createButton, element, fillTable, replaceIfChanged } from "./dom.js";
import { age, bytes, count, duration } from "./format.js";

const getCluster = latest("cluster");
const tones = { critical: "bad", warning: "warn" };

// refreshCluster returns the problems, the worst first.
export async function refreshCluster() {
  const reply = await getCluster();
  if (!reply) return null;
  byId("problems-card").hidden = !reply.problems.length;
  fillTable(byId("problems"), reply.problems, (problem) => problem.what, (problem) => [
    element("span", tones[problem.severity], problem.what),
    problem.since ? `${age(problem.since, reply.time)} ago` : "",
    element("span", "", problem.affects, " ", problem.backend ? createButton("Show routes", problem.backend) : ""),
  ]);
  showConsul(reply);
  showPairs(reply.pairs);
  byId("migrations-card").hidden = !reply.migrations.length;
  replaceIfChanged(byId("migrations"), reply.migrations.map(migration));
  return reply.problems;
}

function showConsul({ consul, proxies }) {
  byId("cluster-card").hidden = !consul;
  if (!consul) return;
  replaceIfChanged(byId("consul"), [
    element("span", `pill ${consul.error ? "bad" : "good"}`, consul.error ? "Consul does not answer" : "Consul answers"),
    element("span", "muted", `Table confirmed ${duration(consul.table_age_seconds)} ago`),
    element("span", "bad", consul.error ?? ""),
  ]);
  fillTable(byId("proxies"), proxies, (proxy) => `${proxy.id} ${proxy.host} ${proxy.pid}`, (proxy) => [
    proxy.id,
    element("span", `pill ${proxy.stopped ? "warn" : "muted"}`, proxy.stopped ? "stopped" : "registered"),
    `${proxy.pid} on ${proxy.host}`,
  ]);
}

function showPairs(pairs) {
  byId("pairs-card").hidden = !pairs.length;
  fillTable(byId("pairs"), pairs, (pair) => pair.primary, (pair) => [
    pair.primary,
    pair.standby,
    pair.state === "failed over" ? pair.standby : pair.buckets.failed_over ? "both" : pair.primary,
    element("span", `pill ${pair.state === "in sync" ? "good" : pair.buckets.out_of_sync ? "bad" : "warn"}`, pair.state),
    pair.replicator ? `${count(pair.replicator.lag_seconds)} s` : element("span", "bad", "no replicator"),
  ]);
}

function migration(m) {
  const [state, tone] = m.workers.length ? ["running", "good"] : m.waiting || m.failed ? ["stopped", "warn"] : ["finished", "muted"];
  const pace = m.users_per_minute && m.waiting ? ` · ${count(m.users_per_minute)} a minute · ${duration(m.seconds_left)} left` : "";
  const bar = element("progress");
  bar.setAttribute("max", Math.max(m.total, 1));
  bar.setAttribute("value", m.moved);
  const failures = m.failures.map((row) => element("li", "", element("code", "", row.name), " ", row.error));
  if (m.failed > failures.length) failures.push(element("li", "muted", `and ${count(m.failed - failures.length)} more`));
  return element("article", "migration",
    element("div", "heading", element("h3", "", `${m.from} → ${m.to.join(", ")}`), element("span", `pill ${tone}`, state)),
    bar,
    element("p", "", `${count(m.moved)} of ${count(m.total)} moved · ${count(m.failed)} failed · ${bytes(m.bytes)}${pace}`),
    element("ul", "failures", ...failures));
}
