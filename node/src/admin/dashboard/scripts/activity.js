// The hottest objects and the recent purges.

import { badge, byId, empty, gauge, html, quiet, show, table } from "./dom.js";
import { bytes, duration, rate } from "./format.js";

export function showActivity({ hottest, purges }) {
  show(byId("hottest"), hottest.length ? hotTable(hottest) : empty("No stored object is in demand."));
  show(byId("purges"), purges.length ? purgeTable(purges) : empty("Nothing has been purged lately."));
}

function hotTable(objects) {
  const peak = objects[0].hits_per_second;
  const columns = [
    { title: "Path", kind: "wide", cell: ({ site, path }) => within(site, path) },
    { title: "Size", kind: "number", cell: ({ size }) => (size === null ? null : bytes(size)) },
    {
      title: "Hits/s",
      kind: "number",
      cell: ({ hits_per_second: hits }) => [gauge(hits, peak), html("span", {}, rate(hits))],
    },
  ];
  return table(columns, objects);
}

function purgeTable(purges) {
  const columns = [
    { title: "Target", kind: "wide", cell: ({ site, value }) => (value === null ? "Everything" : within(site, value)) },
    { title: "By", cell: ({ kind }) => badge("plain", kind) },
    { title: "Effect", cell: ({ soft }) => (soft ? "soft" : "hard") },
    { title: "When", kind: "number", cell: ({ age_seconds }) => `${duration(age_seconds)} ago` },
  ];
  return table(columns, purges);
}

/** The site that `--origin` makes is the only one, so its name would say nothing. */
function within(site, text) {
  return [site !== "default" && quiet(`${site} `), html("code", {}, html("bdi", {}, text))];
}
