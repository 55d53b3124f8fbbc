// Everything on the page is built here, from elements and text nodes. Nothing
// is ever parsed as HTML, and the page's Content-Security-Policy forbids it.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

export const code = (text) => element("code", "", text);
export const chip = (text, tone = "accent") => element("span", `chip ${tone}`, text);
export const chips = (...all) => element("span", "chips", ...all);

// clipped shows text of any length on one short line, and all of it on hover.
export function clipped(text) {
  return Object.assign(element("span", "text", text), { title: text });
}

export function replaceIfChanged(parent, children) {
  const same = parent.children.length === children.length && children.every((child, i) => child.isEqualNode(parent.children[i]));
  if (!same) parent.replaceChildren(...children);
}

export const createButton = (label, value) => Object.assign(element("button", "", label), { value });

// fillTable shows one row for each item. It leaves alone the cells that have not
// changed, so that a refresh takes away neither the focus nor a selection.
export function fillTable(body, items, keyOf, cellsOf) {
  const keys = new Set(items.map(keyOf));
  const rows = new Map();
  for (const row of [...body.rows]) {
    if (keys.has(row.dataset.key)) rows.set(row.dataset.key, row);
    else row.remove();
  }
  const headings = body.parentElement.tHead.rows[0].cells;
  items.forEach((item, position) => {
    const row = rows.get(keyOf(item)) ?? element("tr");
    row.dataset.key = keyOf(item);
    cellsOf(item).forEach((content, i) => {
      const cell = element("td", headings[i].className, content);
      if (!row.cells[i]) row.append(cell);
      else if (!row.cells[i].isEqualNode(cell)) row.cells[i].replaceWith(cell);
    });
    if (body.rows[position] !== row) body.insertBefore(row, body.rows[position] ?? null);
  });
}
