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
  node.onclick = onClick;
  return node;
}

function byId(id) {
  return document.getElementById(id);
}

// Leaves equal text alone, so that a reader's selection survives a refresh.
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Changes only what differs, so that the keyboard's focus and a reader's selection survive a refresh.
function setItems(list, items, build, keyOf = (_, index) => index) {
  const [before, after] = [list.itemsShown ?? new Map(), new Map()];
  items.forEach((item, index) => {
    const [key, content] = [keyOf(item, index), JSON.stringify(item)];
    const old = after.has(key) ? undefined : before.get(key);
    const node = old?.content === content ? old.node : patch(old?.node, build(item, index));
    after.set(after.has(key) ? Symbol() : key, { content, node });
  });
  list.itemsShown = after;
  keepingFocus(() => arrange(list, [...after.values()].map(({ node }) => node)));
}

// The old node made like the new one, or else the new one.
function patch(old, fresh) {
  if (old?.nodeName !== fresh.nodeName) return fresh;
  if (fresh.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return old;
  }
  for (const { name } of [...old.attributes]) {
    if (name !== "tabindex" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  old.onclick = fresh.onclick;
  arrange(old, [...fresh.childNodes].map((child, i) => patch(old.childNodes[i], child)));
  return old;
}

// Touches only the children that are out of place.
function arrange(parent, children) {
  const wanted = new Set(children);
  for (const child of [...parent.childNodes]) if (!wanted.has(child)) child.remove();
  let next = parent.firstChild;
  for (const child of children) {
    if (child === next) next = next.nextSibling;
    else parent.insertBefore(child, next);
  }
}

// A node loses the focus when it moves. One that is replaced hands it to the node that has its `data-key`.
function keepingFocus(change) {
  const focused = document.activeElement;
  change();
  if (!focused || focused === document.activeElement) return;
  const { key } = focused.dataset;
  const heir = focused.isConnected ? focused : key && document.querySelector(`[data-key="${CSS.escape(key)}"]`);
  if (heir) heir.focus({ preventScroll: true });
}

// The first new entry takes the focus, since the button goes.
function offerMore(list, more, shownAtFirst) {
  more.hidden = list.children.length <= shownAtFirst || list.classList.contains("all");
  setText(more, `Show ${list.children.length - shownAtFirst} more`);
  more.onclick = () => {
    list.classList.add("all");
    const entry = list.children[shownAtFirst];
    (entry.querySelector("a, button") ?? Object.assign(entry, { tabIndex: -1 })).focus({ preventScroll: true });
    more.hidden = true;
  };
}

// A large offset needs more digits before its variation shows.
function digitsFor(value, variation) {
  return Math.min(Math.max(Math.ceil(Math.log10(Math.abs(value / (variation || 1)))) + 2 || 0, 3), 10);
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
