// Where the admin token is kept: in this tab, and never in the address bar or the history.

const KEY = "shoal-token";

/** The token of a `#token=…` link, which is taken out of the address. */
export function takeFromLink() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token !== null) history.replaceState(null, "", location.pathname + location.search);
  return token;
}

export const recall = () => withStorage((storage) => storage.getItem(KEY));
export const remember = (token) => withStorage((storage) => storage.setItem(KEY, token));
export const forget = () => withStorage((storage) => storage.removeItem(KEY));

/** A browser that blocks storage throws. The viewer is then asked again after a reload. */
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}
