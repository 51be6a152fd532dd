// Asking the node for news: one round at a time, and only while the page can be seen.

const INTERVAL = 1000;
/** When the viewer is told that an answer is late. */
const LATE = 3000;
/** Longer than the node waits for a silent peer, so that the other nodes' figures arrive. */
const TIMEOUT = 15000;

class Refused extends Error {}

/** Calls `on.news`, `on.late`, `on.failure` or `on.refusal`, until `signal` aborts. */
export async function poll(token, signal, on) {
  while (!signal.aborted) {
    const pause = new Promise((resolve) => setTimeout(resolve, INTERVAL));
    const late = setTimeout(() => signal.aborted || on.late(), LATE);
    const answer = await ask(token, signal).catch((error) => error);
    clearTimeout(late);
    if (signal.aborted) return;
    if (answer instanceof Refused) return on.refusal();
    if (answer instanceof Error) on.failure();
    else on.news(answer);
    await pause;
    await visible();
  }
}

async function ask(token, stop) {
  // No header can carry other characters, and `fetch` would fail as if the node were down.
  if (!/^[!-~]+$/.test(token)) throw new Refused();
  const signal = AbortSignal.any([stop, AbortSignal.timeout(TIMEOUT)]);
  const get = async (path) => {
    const response = await fetch(path, { headers: { authorization: `Bearer ${token}` }, signal });
    if (response.status === 401) throw new Refused();
    if (!response.ok) throw new Error(`${path} answered ${response.status}`);
    return response.json();
  };
  const [status, activity] = await Promise.all([get("v1/status"), get("v1/activity")]);
  return { status, activity, at: new Date() };
}

async function visible() {
  while (document.hidden) {
    await new Promise((wake) => document.addEventListener("visibilitychange", wake, { once: true }));
  }
}
