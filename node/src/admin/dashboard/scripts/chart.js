// A line chart over time, whose values are read with a pointer or the arrow keys.

import { fill, html, show, svg } from "./dom.js";
import { clock, duration } from "./format.js";

const MARGIN = { top: 8, right: 4, bottom: 22, left: 54 };
const READOUT = { width: 164, line: 17, padding: 10 };

export class Chart {
  #kind;
  #plot;
  #data = null;
  /** How many samples before the newest the viewer points, if at all. */
  #cursor = null;

  /**
   * `kind` is `{title, series, format, tick, top, base}`. A series is `{name, tone, of}`, where
   * `of` gives a sample's value, or null for a gap. Without a `top`, the axis follows the data.
   */
  constructor(parent, kind) {
    this.#kind = kind;
    // To a screen reader it is a slider along the time axis, which speaks the values there.
    const plot = svg("svg", { role: "slider", tabindex: 0, "aria-label": `${kind.title} over time` });
    const legend = kind.series.map(({ name, tone }) => html("li", { class: tone }, name));
    const header = html("header", {}, html("h3", {}, kind.title), html("ul", {}, legend));
    parent.append(html("div", { class: "card chart" }, header, plot));
    this.#plot = plot;

    plot.addEventListener("pointermove", (event) => this.#hover(event));
    plot.addEventListener("pointerleave", () => this.#point(null));
    plot.addEventListener("focus", () => this.#point(this.#cursor ?? 0));
    plot.addEventListener("blur", () => this.#point(null));
    plot.addEventListener("keydown", (event) => this.#press(event));
    new ResizeObserver(() => this.#draw()).observe(plot);
  }

  /** `data` is `{samples, interval, range, at}`: oldest first, in seconds, and ending `at`. */
  show(data) {
    this.#data = { ...data, samples: data.samples.toReversed() };
    this.#draw();
    // A focused slider is read out at every change, so then only the viewer may change it.
    if (document.activeElement !== this.#plot) this.#describe();
  }

  #hover(event) {
    const { x } = this.#scales();
    const offset = event.clientX - this.#plot.getBoundingClientRect().left;
    this.#point(Math.round((x(0) - offset) / (x(0) - x(1))));
  }

  #press(event) {
    const steps = { ArrowLeft: 1, ArrowDown: 1, ArrowRight: -1, ArrowUp: -1, Home: Infinity, End: -Infinity };
    if (!(event.key in steps)) return;
    event.preventDefault();
    this.#point(this.#cursor + steps[event.key]);
  }

  #point(back) {
    const oldest = this.#data.samples.length - 1;
    this.#cursor = back === null ? null : Math.max(Math.min(back, oldest), 0);
    this.#draw();
    this.#describe();
  }

  #describe() {
    const [{ series, format }, { samples }, back] = [this.#kind, this.#data, this.#cursor ?? 0];
    if (!samples[back]) return;
    const values = series.map(({ name, of }) => `${name} ${format(of(samples[back]))}`);
    fill(this.#plot, {
      "aria-valuemin": 1 - samples.length,
      "aria-valuemax": 0,
      "aria-valuenow": -back,
      "aria-valuetext": `${this.#time(back)}: ${values.join(", ")}`,
    });
  }

  #time(back) {
    return clock(new Date(this.#data.at - 1000 * back * this.#data.interval));
  }

  #scales() {
    const [{ series, top, base }, { samples, interval, range }] = [this.#kind, this.#data];
    const { width, height } = this.#plot.getBoundingClientRect();
    const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
    const peak = Math.max(0, ...series.flatMap(({ of }) => samples.map(of)));
    const ticks = top ? [0, 1, 2, 3, 4].map((n) => (top * n) / 4) : roundTicks(peak, base);
    const x = (back) => right - ((right - MARGIN.left) * back * interval) / range;
    const y = (value) => bottom - ((bottom - MARGIN.top) * value) / ticks.at(-1);
    return { x, y, ticks, right };
  }

  #draw() {
    if (!this.#data || !this.#plot.clientWidth) return;
    const [scales, { samples }] = [this.#scales(), this.#data];
    const idle = !this.#kind.series.some(({ of }) => samples.some(of)) && !samples.some((it) => it.requests);
    const middle = { x: (MARGIN.left + scales.right) / 2, y: "40%", "text-anchor": "middle" };
    show(
      this.#plot,
      this.#axes(scales),
      this.#kind.series.map(({ tone, of }) => curve(tone, samples.map(of), scales)),
      idle && svg("text", middle, "No traffic in this time"),
      this.#cursor !== null && samples[this.#cursor] && this.#readout(scales),
    );
  }

  #axes({ x, y, ticks, right }) {
    const { range, interval } = this.#data;
    const levels = ticks.map((value) => [
      svg("line", { class: "rule", x1: MARGIN.left, x2: right, y1: y(value), y2: y(value) }),
      svg("text", { x: MARGIN.left - 8, y: y(value) + 4, "text-anchor": "end" }, this.#kind.tick(value)),
    ]);
    const step = range > 60 ? 60 : 15;
    const times = Array.from({ length: range / step + 1 }, (_, n) => {
      const place = { x: x((n * step) / interval), y: y(0) + 17, "text-anchor": n ? "middle" : "end" };
      return svg("text", place, n ? `−${duration(n * step)}` : "now");
    });
    return svg("g", {}, levels, times);
  }

  #readout({ x, y }) {
    const { series, format } = this.#kind;
    const { width, line, padding } = READOUT;
    const [sample, at] = [this.#data.samples[this.#cursor], x(this.#cursor)];
    const dots = series
      .filter(({ of }) => of(sample) !== null)
      .map(({ tone, of }) => svg("circle", { class: tone, cx: at, cy: y(of(sample)), r: 4 }));
    const rows = series.map(({ name, tone, of }, n) => {
      const y = (n + 2) * line;
      return [
        svg("circle", { class: tone, cx: padding + 3, cy: y - 4, r: 4 }),
        svg("text", { x: padding + 12, y }, name),
        svg("text", { class: "value", x: width - padding, y, "text-anchor": "end" }, format(of(sample))),
      ];
    });
    const left = at > width + padding ? at - width - padding : at + padding;
    const box = svg(
      "g",
      { class: "readout", transform: `translate(${left} ${MARGIN.top})` },
      svg("rect", { width, height: (series.length + 1) * line + padding, rx: 6 }),
      svg("text", { x: padding, y: line }, this.#time(this.#cursor)),
      rows,
    );
    return [svg("line", { class: "cursor", x1: at, x2: at, y1: MARGIN.top, y2: y(0) }), dots, box];
  }
}

/** A line and the area under it, broken wherever a value is null. */
function curve(tone, values, { x, y }) {
  let [line, area] = ["", ""];
  values.forEach((value, back) => {
    if (value === null) return;
    const point = `${x(back)},${y(value)}`;
    if (values[back - 1] == null) [line, area] = [`${line}M${point}`, `${area}M${x(back)},${y(0)}`];
    [line, area] = [`${line}L${point}`, `${area}L${point}`];
    if (values[back + 1] == null) area += `V${y(0)}Z`;
  });
  const paths = [svg("path", { class: "area", d: area }), svg("path", { class: "line", d: line })];
  return svg("g", { class: tone }, paths);
}

/** From zero to at least `peak`, in steps of 1, 2 or 5 times a power of ten, in units of `base`. */
function roundTicks(peak, base = 1000) {
  const least = Math.max(peak / 4, 1);
  const unit = base ** Math.floor(Math.log(least) / Math.log(base));
  const step = unit * [1, 2, 5, 10, 20, 50, 100, 200, 500, base].find((n) => n * unit >= least);
  return Array.from({ length: Math.max(Math.ceil(peak / step), 1) + 1 }, (_, n) => n * step);
}
