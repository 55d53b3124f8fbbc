import { byId } from "./dom.js";
import { bytes, count } from "./format.js";

const keptSamples = 90;

const rate = (field) => (now, before) =>
  // A total falls when another process has taken over.
  before && Math.max(0, now[field] - before[field]) / ((Date.parse(now.time) - Date.parse(before.time)) / 1000);

const figures = [
  { id: "sessions", measure: (now) => now.sessions, show: count },
  { id: "commands", measure: rate("commands"), show: (n) => `${count(n)}/s` },
  { id: "out", measure: rate("bytes_out"), show: (n) => `${bytes(n)}/s` },
  { id: "in", measure: rate("bytes_in"), show: (n) => `${bytes(n)}/s` },
].map((figure) => ({ ...figure, samples: [] }));

let previous;

export function showFigures(status) {
  for (const { id, measure, show, samples } of figures) {
    const card = byId(`figure-${id}`);
    const value = measure(status, previous);
    card.querySelector("p").textContent = Number.isFinite(value) ? show(value) : "–";
    if (Number.isFinite(value) && samples.push(value) > keptSamples) samples.shift();
    if (samples.length > 1) draw(card, samples);
  }
  previous = status;
}

function draw(card, samples) {
  const top = Math.max(...samples, 1);
  const points = samples.map((n, i) => `${(100 * i) / (samples.length - 1)},${29 - (27 * n) / top}`).join(" ");
  card.querySelector("polyline").setAttribute("points", points);
  card.querySelector("polygon").setAttribute("points", `0,30 ${points} 100,30`);
}
