// The origins: what all the nodes say about each, in one row.

import { badge, byId, html, quiet, show, table } from "./dom.js";
import { count, duration, percent, rate, share, sum } from "./format.js";

/** From the worst to the best. */
const STATES = [
  ["open", "bad", "breaker open"],
  ["failing", "warn", "failing"],
  ["healthy", "good", "healthy"],
];
const LAST_MINUTE = "In the last minute";

// Each row is the list of the nodes' reports on one origin.
const COLUMNS = [
  { title: "Origin", cell: identity },
  { title: "State", cell: state },
  {
    title: "Requests",
    kind: "number",
    hint: LAST_MINUTE,
    cell: (views) => count(sum(views, "requests")),
  },
  {
    title: "Errors",
    kind: "number",
    hint: LAST_MINUTE,
    cell: (views) => percent(share(sum(views, "failures"), sum(views, "requests"))),
  },
  { title: "Latency", kind: "number", hint: "The mean of the last minute", cell: latency },
  { title: "Last error", kind: "wide", cell: lastError },
];

export function showOrigins({ nodes }) {
  const origins = new Map();
  for (const view of nodes.flatMap(({ report }) => report?.origins ?? [])) {
    const name = `${view.site} ${view.origin}`;
    origins.set(name, [...(origins.get(name) ?? []), view]);
  }
  show(byId("origins"), table(COLUMNS, [...origins.values()]));
}

function identity([{ site, origin }]) {
  return [html("strong", {}, html("bdi", {}, origin)), html("small", {}, `site ${site}`)];
}

function state(views) {
  for (const [name, tone, text] of STATES) {
    const nodes = views.filter((view) => view.state === name).length;
    if (nodes === 0) continue;
    return [badge(tone, text), nodes < views.length && quiet(` on ${nodes} of ${views.length}`)];
  }
  return null;
}

function latency(views) {
  const answered = views.filter((view) => view.latency_seconds !== null);
  const requests = sum(answered, "requests");
  const seconds = answered.reduce((all, view) => all + view.latency_seconds * view.requests, 0);
  return requests > 0 ? `${rate((1000 * seconds) / requests)}\u00a0ms` : null;
}

function lastError(views) {
  const failed = views.filter((view) => view.last_error !== null);
  const [latest] = failed.sort((a, b) => a.last_error_age_seconds - b.last_error_age_seconds);
  if (!latest) return null;
  return [html("bdi", {}, latest.last_error), quiet(` ${duration(latest.last_error_age_seconds)} ago`)];
}
