import { latest } from "./api.js";
import { byId, chip, chips, element } from "./dom.js";
import { shownOf } from "./format.js";

const getRoutes = latest("routes");

export async function refreshRoutes() {
  const reply = await getRoutes({ search: byId("route-filter").value.trim(), backend: byId("route-backend").value.trim(), limit: 200 });
  if (!reply) return;
  byId("route-count").textContent = shownOf(reply.routes.length, reply.total);
  const root = { children: new Map() };
  for (const route of reply.routes) {
    let node = root;
    for (const segment of route.name.split("/")) {
      if (!node.children.has(segment)) node.children.set(segment, { children: new Map() });
      node = node.children.get(segment);
    }
    node.route = route;
  }
  byId("routes").replaceChildren(...branches(root));
}

export async function showBackendRoutes(event) {
  const backend = event.target.closest("button")?.value;
  if (!backend) return;
  byId("route-filter").value = "";
  byId("route-backend").value = backend;
  await refreshRoutes();
  byId("route-backend").scrollIntoView();
}

function branches(parent) {
  return [...parent.children].map(([segment, node]) => element("li", "",
    element("div", "", element("bdi", node.route ? "" : "muted", segment), node.route ? target(node.route) : ""),
    node.children.size ? element("ul", "", ...branches(node)) : "",
  ));
}

function target(route) {
  if (route.error) return element("span", "bad", route.error);
  const marks = [route.mode !== "auto" && route.mode, route.pool ? "pool" : route.replicated && "replicated"];
  return chips(...marks.filter(Boolean).map((mark) => chip(mark, "muted")), ...route.backends.map((name) => chip(name)));
}
