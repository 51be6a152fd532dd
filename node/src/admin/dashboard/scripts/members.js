// The members, what is wrong with them, and their drains.

import { badge, byId, gauge, html, quiet, show, table } from "./dom.js";
import { bytes, count, duration, percent, plural, rate, share } from "./format.js";

const TONES = { alive: "good", suspect: "warn", down: "bad", draining: "busy", drained: "plain" };

/** A cell that only a node which answered can fill. */
const reported = (cell) => (node) => node.report && cell(node.report);
const number = (title, cell, hint) => ({ title, cell, hint, kind: "number" });

const COLUMNS = [
  { title: "Node", cell: identity },
  { title: "State", cell: ({ state }) => badge(TONES[state] ?? "plain", state) },
  { title: "Health", cell: health },
  number("Requests/s", reported(({ rates }) => rate(rates.requests))),
  number(
    "Hit ratio",
    reported(({ counters }) => percent(share(counters.hits, counters.requests))),
    "Since the node started",
  ),
  number("Objects", reported(({ objects }) => count(objects))),
  { title: "Disk", kind: "gauged", cell: reported(disk) },
  number("Memory", reported(({ memory_used }) => bytes(memory_used))),
  number(
    "Lag",
    ({ lag }) => (lag ? badge("warn", count(lag)) : lag),
    "Invalidations that other nodes have and this one lacks",
  ),
  number("Uptime", reported(({ uptime_seconds }) => duration(uptime_seconds))),
  number("Version", reported(({ version }) => version)),
];

export function showMembers({ nodes }) {
  const draining = nodes.filter((node) => node.report?.drain);
  show(byId("verdict"), verdict(nodes), crowd(nodes));
  show(byId("members"), table(COLUMNS, nodes));
  show(byId("warnings"), nodes.map(warnings));
  show(byId("drains").querySelector("ul"), draining.map(drain));
  byId("drains").hidden = draining.length === 0;
}

function crowd(nodes) {
  const isSeen = (state) => nodes.some(({ report }) => report?.crowd?.state === state);
  if (isSeen("detected")) return badge("bad", "flash crowd");
  return isSeen("alarm") && badge("warn", "crowd alarm");
}

function verdict(nodes) {
  const all = plural(nodes.length, "node");
  const silent = nodes.filter(({ report }) => !report).length;
  if (silent) return badge("bad", `${silent} of ${all} silent`);
  const unwell = nodes.filter(({ state, report }) => state === "suspect" || report.warnings.length);
  if (unwell.length) return badge("warn", `${unwell.length} of ${all} unwell`);
  return badge("good", `${all} up`);
}

const named = (name) => html("strong", {}, html("bdi", {}, name));

function identity({ name, http, zone }) {
  return [named(name), html("small", {}, http, zone && ` · ${zone}`)];
}

function health({ report }) {
  if (!report) return badge("bad", "no answer");
  if (report.health.cause) return badge("warn", "saturated");
  if (report.crowd?.bursting) return badge("busy", "bursting");
  if (report.invalidation.catching_up) return badge("busy", "catching up");
  if (report.warnings.length) return badge("warn", plural(report.warnings.length, "warning"));
  return report.ready ? "ready" : quiet("not ready");
}

function disk({ disk_used: used, disk_size: size }) {
  return [gauge(used, size), bytes(used), quiet(` of ${bytes(size)}`)];
}

function warnings({ name, report }) {
  const texts = report ? [...report.warnings, ...(report.slow_paths ?? [])] : ["it does not answer"];
  return texts.map((text) => html("li", {}, named(name), `: ${text}`));
}

function drain({ name, report }) {
  const { objects, bytes: size, remaining, refused, done } = report.drain;
  const value = done ? 1 : (share(objects, objects + remaining) ?? 0);
  const summary = [
    named(name),
    done ? badge("good", "safe to stop") : html("span", {}, `${count(remaining)} to go`),
    quiet(`${plural(objects, "object")} (${bytes(size)}) handed over`),
    refused > 0 && badge("warn", `${count(refused)} refused, to be offered again`),
  ];
  const bar = html("progress", { value, "aria-label": `Drain of ${name}` });
  return html("li", {}, html("p", {}, summary), bar);
}
