"use strict";
// Building the page. Strings always go in as text, never as markup.

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function button(className, onClick, ...children) {
  const node = element("button", className, ...children);
  node.type = "button";
  node.addEventListener("click", onClick);
  return node;
}

function byId(id) {
  return document.getElementById(id);
}

// Leaves equal text alone, so that a reader's selection survives a refresh.
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Rebuilds a list only when its content has changed, and keeps the keyboard's place in it.
function setItems(list, items, build) {
  const content = JSON.stringify(items);
  if (list.shownContent === content) return;
  const focused = list.contains(document.activeElement) && document.activeElement.dataset.key;
  list.shownContent = content;
  list.replaceChildren(...items.map(build));
  [...list.querySelectorAll("[data-key]")].find((node) => node.dataset.key === focused)?.focus({ preventScroll: true });
}

function formatNumber(value, digits = 4) {
  if (value === null) return "missing";
  const size = Math.abs(value);
  if (size >= 1e7 || (size > 0 && size < 1e-4)) return value.toExponential(Math.max(digits - 2, 0)).replace("e+", "e");
  return value.toLocaleString("en-US", { maximumSignificantDigits: Math.max(digits, Math.ceil(Math.log10(size))) });
}

function counted(count, noun) {
  return `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;
}

// From the middle, since similar names often differ only at the end.
function shorten(text, most) {
  const letters = [...text];
  const tail = Math.floor(most / 3);
  return letters.length > most ? [...letters.slice(0, most - tail - 1), "…", ...letters.slice(-tail)].join("") : text;
}

// Both rewrite an ISO 8601 time inside a text, and leave any other alone.
function readableTime(text) {
  return text.replace(
    /(\d{4}-\d\d-\d\d)T([\d:.]+)(Z|\+00:00)?/,
    (_, day, clock, utc) => `${day} ${clock}${utc ? " UTC" : ""}`,
  );
}

function clockTime(text) {
  return readableTime(text).replace(/\d{4}-\d\d-\d\d (\d\d:[\d:]+)(\.\d+)?/, "$1");
}
