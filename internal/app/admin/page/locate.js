import { latest, Refused } from "./api.js";
import { health } from "./backends.js";
import { byId, chips, code, element, replaceIfChanged } from "./dom.js";

const getLocation = latest("locate");

let query;

export function submitLocation(problems) {
  query = { user: byId("locate-user").value.trim(), mailbox: byId("locate-mailbox").value };
  return refreshLocation(problems);
}

export async function refreshLocation(problems) {
  if (!query) return;
  try {
    const place = await getLocation(query);
    if (place) replaceIfChanged(byId("location"), [facts(place, problems), element("p", "muted", place.why)]);
  } catch (error) {
    if (error instanceof Refused) throw error;
    replaceIfChanged(byId("location"), [element("p", "bad", error.message)]);
  }
}

function facts(place, problems) {
  const rows = [["Mailbox", code(place.name)]];
  if (place.route) rows.push(["Route", code(place.route.name)], ["Mode", place.route.mode]);
  place.backends.forEach((backend, i) => {
    rows.push([i ? "then" : "Backend", chips(element("strong", "", backend.name), health(backend, problems))]);
  });
  return element("dl", "", ...rows.flatMap(([term, value]) => [element("dt", "", term), element("dd", "", value)]));
}
