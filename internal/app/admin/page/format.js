export const count = (n) => n.toLocaleString("en", { maximumFractionDigits: n < 10 ? 1 : 0 });

export const shownOf = (shown, total) => (shown < total ? `${count(shown)} of ${count(total)}` : count(total));

export function bytes(n) {
  const units = ["B", "kB", "MB", "GB", "TB"];
  let unit = 0;
  for (; n >= 1000 && unit < units.length - 1; unit++) n /= 1000;
  return `${count(n)} ${units[unit]}`;
}

// age takes both times from the proxy, whose clock may differ from the browser's.
export const age = (since, now) => duration(Math.max(0, (Date.parse(now) - Date.parse(since)) / 1000));

export function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}
