// The headline figures and the charts.

import { Chart } from "./chart.js";
import { byId, html, show } from "./dom.js";
import { bytes, compact, count, duration, percent, plural, rate, share, sum } from "./format.js";

/** Headline rates are averaged over so many samples, or they would flicker too much to read. */
const STEADY = 5;

const field = (name) => (sample) => sample[name];

const charts = [
  new Chart(byId("charts"), {
    title: "Requests",
    tick: compact,
    format: (value) => `${rate(value)}/s`,
    series: [
      { name: "All", tone: "clients", of: field("requests") },
      { name: "Hits", tone: "cache", of: field("hits") },
      { name: "To origin", tone: "origin", of: field("origin_requests") },
    ],
  }),
  new Chart(byId("charts"), {
    title: "Hit ratio",
    top: 1,
    tick: percent,
    format: percent,
    series: [{ name: "Hits", tone: "cache", of: (sample) => share(sample.hits, sample.requests) }],
  }),
  new Chart(byId("charts"), {
    title: "Bandwidth",
    base: 1024,
    tick: bytes,
    format: (value) => `${bytes(value)}/s`,
    series: [
      { name: "Served", tone: "clients", of: field("bytes_served") },
      { name: "From origin", tone: "origin", of: field("origin_bytes") },
    ],
  }),
];

/** Shows the last `range` seconds. */
export function showTraffic({ status, activity, at }, range) {
  const interval = activity.interval_seconds;
  const samples = activity.history.slice(-Math.floor(range / interval) - 1);
  const reports = status.nodes.flatMap((node) => node.report ?? []);
  const silent = status.nodes.length - reports.length;
  const span = duration(Math.min(range, samples.length * interval));

  show(byId("coverage"), silent > 0 && `Without the figures of ${plural(silent, "silent node")}`);
  show(byId("figures"), rates(samples.slice(-STEADY)), ratios(samples, span), contents(reports));
  for (const chart of charts) chart.show({ samples, interval, range, at });
}

function rates(samples) {
  const mean = (name) => sum(samples, name) / Math.max(samples.length, 1);
  const [served, fetched] = [bytes(mean("bytes_served")), bytes(mean("origin_bytes"))];
  return [
    figure("Requests", `${rate(mean("requests"))}/s`, `${rate(mean("origin_requests"))}/s to the origin`),
    figure("Served", `${served}/s`, `${fetched}/s from the origin`),
  ];
}

function ratios(samples, span) {
  const served = sum(samples, "bytes_served");
  const ratio = (title, value, things) =>
    figure(title, percent(value), `${value === null ? "no" : "of"} ${things} in the last ${span}`);
  return [
    ratio("Hit ratio", share(sum(samples, "hits"), sum(samples, "requests")), "requests"),
    ratio("Origin offload", share(served - sum(samples, "origin_bytes"), served), "bytes"),
  ];
}

function contents(reports) {
  const total = (name) => sum(reports, name);
  const [used, size] = [total("disk_used"), total("disk_size")];
  return [
    figure("Disk used", bytes(used), `${percent(share(used, size))} of ${bytes(size)}`),
    figure("Objects", count(total("objects")), `with copies, on ${plural(reports.length, "node")}`),
  ];
}

function figure(title, value, note) {
  const details = [html("dd", { class: "value" }, value), html("dd", { class: "quiet" }, note)];
  return html("div", { class: "card" }, html("dt", {}, title), details);
}
