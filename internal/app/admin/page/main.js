import { call, forgetToken, hasToken, Refused, setToken } from "./api.js";
import { refreshBackends } from "./backends.js";
import { refreshCluster } from "./cluster.js";
import { byId } from "./dom.js";
import { showFigures } from "./figures.js";
import { age, duration } from "./format.js";
import { refreshLocation, submitLocation } from "./locate.js";
import { refreshRoutes, showBackendRoutes } from "./routes.js";
import { closeTrace, handleSessionClick, refreshSessions, showFirstPage, showNextPage, showPreviousPage } from "./sessions.js";

const refreshMillis = 2000;
const typingMillis = 200;
// staleMillis allows for one refresh that waits for Consul.
const staleMillis = 6000;

let timer;
let shownTable;
let problems = [];
let updatedAt;
let hasFailed = false;
let pendingSessions;

function showSignedIn(signedIn) {
  byId("sign-in").hidden = signedIn;
  for (const node of [document.querySelector("main"), byId("sign-out"), byId("state")]) node.hidden = !signedIn;
}

function showState(text, tone) {
  Object.assign(byId("state"), { textContent: text, className: `pill ${tone}` });
}

function showNotice(text) {
  Object.assign(byId("notice"), { textContent: text, hidden: !text });
}

// showStaleness has a timer of its own, since a request to a frozen proxy takes long to fail.
function showStaleness() {
  const ageMillis = Date.now() - updatedAt;
  const isStale = hasToken() && updatedAt !== undefined && (hasFailed || ageMillis > staleMillis);
  document.querySelector("main").classList.toggle("stale", isStale);
  Object.assign(byId("stale"), { hidden: !isStale, textContent: `The data below is stale: last updated ${duration(ageMillis / 1000)} ago.` });
  if (isStale) showState(hasFailed ? "not answering" : "waiting for an answer", "bad");
}

function report(error) {
  showNotice(error.message);
  if (error instanceof Refused) forgetToken();
  if (!hasToken() || updatedAt === undefined) showSignedIn(false);
}

async function refresh() {
  const status = await call("GET", "status");
  problems = (await refreshCluster()) ?? problems;
  // A slow peer delays only the sessions.
  pendingSessions ??= refreshSessions().catch(report).finally(() => (pendingSessions = null));
  if (status.ready) await Promise.all([refreshBackends(problems), refreshLocation(problems)]);
  updatedAt = Date.now();
  hasFailed = false;
  showStaleness();
  showSignedIn(true);
  if (status.stopping) showState("stopping", "bad");
  else if (!status.ready) showState("waiting for the routing table", "warn");
  else if (problems.length) showState(problems.length === 1 ? "1 problem" : `${problems.length} problems`, problems[0].severity === "critical" ? "bad" : "warn");
  else showState("ready", "good");
  const moving = status.holds.length ? ` · moving ${status.holds.join(", ")}` : "";
  byId("identity").textContent = `${status.version} · up ${age(status.started, status.time)}${moving}`;
  showFigures(status);
  if (status.ready) {
    // Listing routes reads the whole table, so it waits for a change.
    const table = `${status.started} ${status.table}`;
    if (table !== shownTable) await refreshRoutes();
    shownTable = table;
  }
  showNotice("");
}

async function poll() {
  if (!hasToken()) return showSignedIn(false);
  try {
    if (!document.hidden) await refresh();
  } catch (error) {
    hasFailed = true;
    report(error);
    showStaleness();
  }
  clearTimeout(timer);
  timer = setTimeout(poll, refreshMillis);
}

function on(id, type, action) {
  byId(id).addEventListener(type, (event) => {
    event.preventDefault();
    action(event).catch(report);
  });
}

function onTyping(id, action) {
  let pause;
  byId(id).addEventListener("input", () => {
    clearTimeout(pause);
    pause = setTimeout(() => action().catch(report), typingMillis);
  });
}

// A link may carry the token in its fragment, which browsers send to no server.
function takeLinkedToken() {
  if (location.hash.startsWith("#token=")) {
    const token = location.hash.slice("#token=".length);
    try {
      setToken(decodeURIComponent(token));
    } catch {
      setToken(token); // It has a literal "%".
    }
    history.replaceState(null, "", location.pathname);
  }
  poll();
}

on("sign-in", "submit", async () => {
  setToken(byId("token").value);
  byId("token").value = "";
  await poll();
});
on("sign-out", "click", async () => {
  forgetToken();
  location.reload();
});
on("locate", "submit", () => submitLocation(problems));
on("problems", "click", showBackendRoutes);
on("sessions", "click", handleSessionClick);
on("next-page", "click", showNextPage);
on("previous-page", "click", showPreviousPage);
on("close-trace", "click", closeTrace);
onTyping("session-filter", showFirstPage);
onTyping("route-filter", refreshRoutes);
onTyping("route-backend", refreshRoutes);
setInterval(showStaleness, 1000);
addEventListener("hashchange", takeLinkedToken);
takeLinkedToken();
