// The token lasts as long as the tab. It is never a cookie, so no other site can
// make the browser send it.
const stored = "imapproxy-token";
const timeoutMillis = 15000;

export const hasToken = () => sessionStorage.getItem(stored) !== null;
export const setToken = (token) => sessionStorage.setItem(stored, token.trim());
export const forgetToken = () => sessionStorage.removeItem(stored);

export class Refused extends Error {}

// send returns a response only if its status is OK.
export async function send(method, path, query, signal) {
  // A header takes bytes, and no control characters. Such a token is wrong in any case.
  const token = String.fromCharCode(...new TextEncoder().encode((sessionStorage.getItem(stored) ?? "").replace(/\p{Cc}/gu, "?")));
  const response = await fetch(`api/v1/${path}?${new URLSearchParams(query)}`, {
    method,
    headers: { Authorization: `Bearer ${token}` },
    signal,
  }).catch((cause) => {
    throw new Error("The proxy does not answer.", { cause });
  });
  if (response.ok) return response;
  const reply = await response.json().catch(() => null);
  // A reverse proxy sends its own errors, as HTML.
  if (!reply?.error) throw new Error(`The proxy does not answer (HTTP ${response.status}).`);
  throw response.status === 401 || response.status === 403 ? new Refused(reply.error) : new Error(reply.error);
}

export async function call(method, path, query = {}) {
  return (await send(method, path, query, AbortSignal.timeout(timeoutMillis))).json();
}

// latest returns a GET of path that yields null if a later one has been made, so
// that a slow answer never overwrites a newer one.
export function latest(path) {
  let made = 0;
  return async (query) => {
    const mine = ++made;
    const reply = await call("GET", path, query);
    return mine === made ? reply : null;
  };
}
