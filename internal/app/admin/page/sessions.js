import { call, latest, Refused, send } from "./api.js";
import { byId, chip, chips, clipped, code, createButton, element, fillTable } from "./dom.js";
import { age, bytes, shownOf } from "./format.js";

const getSessions = latest("cluster/sessions");
const maxTraceLines = 500;

// cursors holds the "after" of each page up to the shown one.
let cursors = [""];
let shown = { sessions: [] };
// kicks keeps each kicked session's row and result, until the filter or the page changes.
const kicks = new Map();
let tracing;

export async function refreshSessions() {
  try {
    const reply = await getSessions({ search: byId("session-filter").value.trim(), after: cursors.at(-1) });
    if (!reply) return;
    shown = reply;
    byId("session-errors").textContent = reply.errors.map((error) => `Sessions are missing: ${error}`).join("\n");
    showSessions();
  } catch (error) {
    if (error instanceof Refused) throw error;
    byId("session-errors").textContent = `This list is stale: ${error.message}`;
  }
}

function showSessions() {
  byId("session-count").textContent = shownOf(shown.sessions.length, shown.total);
  byId("previous-page").hidden = cursors.length === 1;
  byId("next-page").hidden = !shown.next;
  const sessions = [...shown.sessions];
  for (const { session, index } of [...kicks.values()].sort((a, b) => a.index - b.index)) {
    if (!sessions.some(({ id }) => id === session.id)) sessions.splice(index, 0, session);
  }
  fillTable(byId("sessions"), sessions, (session) => session.id, (session) => [
    element("span", "stack", session.user ? clipped(session.user) : element("span", "muted", "not logged in"),
      session.proxy ? element("small", "muted", `on ${session.proxy}`) : ""),
    chips(code(session.client), session.tls ? chip("TLS", "good") : ""),
    session.protocol === "imap" ? clipped(session.selected) : chip(session.protocol, "muted"),
    chips(...session.backends.map((name) => chip(name, name === session.home ? "accent" : "muted"))),
    age(session.started, shown.time),
    bytes(session.bytes_in + session.bytes_out),
    createActions(session, kicks.get(session.id)),
  ]);
}

function createActions(session, kick) {
  if (kick && !kick.error) return chip("Ended", "good");
  return chips(createButton("Kick", "kick"), session.user ? createButton("Trace", "trace") : "", kick ? element("span", "bad", `Kick failed: ${kick.error}`) : "");
}

function showPage(pageCursors) {
  cursors = pageCursors;
  shown.next = "";
  kicks.clear();
  return refreshSessions();
}

export const showFirstPage = () => showPage([""]);
export const showNextPage = () => showPage(shown.next ? [...cursors, shown.next] : cursors);
export const showPreviousPage = () => showPage(cursors.slice(0, Math.max(1, cursors.length - 1)));

export async function handleSessionClick(event) {
  const button = event.target.closest("button");
  if (!button) return;
  const row = button.closest("tr");
  const session = shown.sessions.find(({ id }) => id === row.dataset.key) ?? kicks.get(row.dataset.key).session;
  if (button.value === "trace") return traceUser(session.user);
  if (!confirm(`End the session of ${session.user || session.client}?`)) return;
  const kick = { session, index: row.sectionRowIndex };
  await call("DELETE", `cluster/sessions/${encodeURIComponent(session.id)}`).catch((error) => (kick.error = error.message));
  kicks.set(session.id, kick);
  showSessions();
  await refreshSessions();
}

async function traceUser(user) {
  tracing?.abort();
  const { signal } = (tracing = new AbortController());
  const output = byId("trace");
  const appendLine = (line) => {
    output.append(`${line}\n`);
    if (output.childNodes.length > maxTraceLines) output.firstChild.remove();
  };
  output.replaceChildren();
  byId("trace-user").textContent = user;
  byId("trace-card").hidden = false;
  byId("trace-card").scrollIntoView();
  try {
    const reader = (await send("GET", "cluster/trace", { user }, signal)).body.pipeThrough(new TextDecoderStream()).getReader();
    for (let partial = "", chunk; !(chunk = await reader.read()).done; output.scrollTop = output.scrollHeight) {
      const lines = (partial + chunk.value).split("\n");
      partial = lines.pop();
      for (const { time, session, from, to, text } of lines.map((line) => JSON.parse(line))) {
        appendLine(`${new Date(time).toLocaleTimeString("en-GB")} ${session || "-"} ${from ? `${from} > ${to}:` : "--"} ${text}`);
      }
    }
    appendLine("The trace has ended.");
  } catch (error) {
    if (!signal.aborted) appendLine(`The trace failed: ${error.message}`);
  }
}

export async function closeTrace() {
  tracing.abort();
  byId("trace-card").hidden = true;
}
