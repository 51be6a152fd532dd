// Building the page. A string always becomes a text node, so users' text is never markup.

export const byId = (id) => document.getElementById(id);

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const badge = (tone, text) => html("span", { class: `badge ${tone}` }, text);
export const quiet = (text) => html("span", { class: "quiet" }, text);
export const empty = (text) => html("p", { class: "empty" }, text);

/** A bar that only repeats the figure beside it. */
export const gauge = (value, max) =>
  html("progress", { value, max: max || 1, "aria-hidden": true });

/** A column is `{title, cell, kind, hint}`. The first one names the row. */
export function table(columns, items) {
  const heading = ({ title, kind, hint }) =>
    html("th", { scope: "col", class: kind, title: hint }, title);
  const row = (item) =>
    columns.map(({ title, cell, kind }, n) => {
      const attributes = { scope: n ? null : "row", class: kind, "data-title": title };
      return html(n ? "td" : "th", attributes, cell(item) ?? quiet("–"));
    });
  const head = html("thead", {}, html("tr", {}, columns.map(heading)));
  return html("table", {}, head, html("tbody", {}, items.map((item) => html("tr", {}, row(item)))));
}

/**
 * Gives `parent` these children, touching only what differs, so that a selection, a scroll
 * position or a screen reader's place survives each poll.
 */
export function show(parent, ...children) {
  const wanted = nodes(children);
  wanted.forEach((node, n) => {
    const old = parent.childNodes[n];
    if (!old) parent.append(node);
    else if (old.cloneNode().isEqualNode(node.cloneNode())) show(old, [...node.childNodes]);
    else old.replaceWith(node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

export function fill(element, attributes, children = []) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null) element.setAttribute(name, value);
  }
  element.append(...nodes(children));
  return element;
}

/** Children may be nested in arrays, and left out by `condition && child`. */
const nodes = (children) =>
  children
    .flat(Infinity)
    .filter((child) => child != null && child !== false && child !== "")
    .map((child) => (child instanceof Node ? child : new Text(child)));
