// What every chart has in common. The colours are Okabe and Ito's, which colour-blind readers can tell apart.

const COLOURS = {
  ink: "#1c2530",
  muted: "#5a6573",
  grid: "#e9ecf0",
  normal: "#0072b2",
  band: "rgba(0, 114, 178, 0.18)",
  flagged: "#d55e00",
  guilty: "rgba(230, 159, 0, 0.22)",
  quiet: "rgba(90, 101, 115, 0.12)",
};

const TAP_PIXELS = 8; // a finger that moves less is tapping

// Plotly reads tags and entities in its labels. A user's text is never part of one of its templates.
function plain(text) {
  return String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function isNarrow() {
  return document.documentElement.clientWidth < 640;
}

function axis(title, options = {}) {
  return {
    title: { text: plain(title), standoff: 8, font: { size: 12 } },
    type: "linear",
    gridcolor: COLOURS.grid,
    zeroline: false,
    exponentformat: "e",
    separatethousands: true,
    automargin: true,
    ...options,
  };
}

function line(x, y, color, options = {}) {
  return { x, y, mode: "lines", line: { color, width: 1.4 }, hoverinfo: "skip", showlegend: false, ...options };
}

function dots(x, y, marker, options = {}) {
  return { x, y, mode: "markers", marker, cliponaxis: false, hoverinfo: "skip", showlegend: false, ...options };
}

function hover(texts) {
  return { hoverinfo: "text", hovertext: texts.map(plain) };
}

function named(name) {
  return { name, showlegend: true };
}

// A strip across the whole chart: upright between two values of "x", or level between two of "y".
function strip(along, from, to, fillcolor, options = {}) {
  const across = along === "x" ? "y" : "x";
  const ends = { [`${along}0`]: from, [`${along}1`]: to, [`${across}0`]: 0, [`${across}1`]: 1 };
  return {
    type: "rect",
    [`${across}ref`]: "paper",
    ...ends,
    fillcolor,
    line: { width: 0 },
    layer: "below",
    ...options,
  };
}

const RING = { color: COLOURS.ink, size: 14, symbol: "circle-open", line: { width: 1.5 } }; // around the chosen row

function rule(along, at, color, dash) {
  return strip(along, at, at, undefined, { type: "line", line: { color, width: 1.2, dash }, layer: "above" });
}

function note(x, y, text, options = {}) {
  return { x, y, text: plain(text), showarrow: false, font: { size: 11, color: COLOURS.muted }, ...options };
}

// `handlers` maps plotly's events to functions, and replaces those of an earlier drawing.
function draw(node, traces, layout, handlers = {}) {
  const common = {
    font: { family: getComputedStyle(document.body).fontFamily, size: isNarrow() ? 11 : 12, color: COLOURS.ink },
    margin: { l: 48, r: 12, t: 28, b: 40 },
    paper_bgcolor: "white",
    plot_bgcolor: "white",
    hovermode: "closest",
    hoverlabel: { bgcolor: "white", bordercolor: COLOURS.muted, font: { color: COLOURS.ink } },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // see zoomByTouch
    width: node.clientWidth,
  };
  node.style.height = `${layout.height}px`;
  const doubleClick = handlers.plotly_doubleclick ? false : "autosize";
  Plotly.react(
    node,
    traces,
    { ...common, ...layout },
    { displayModeBar: false, showTips: false, typesetMath: false, doubleClick },
  );
  for (const [event, handler] of Object.entries(handlers)) {
    node.removeAllListeners(event);
    node.on(event, handler);
  }
  if (!node.fingers) zoomByTouch(node);
}

// For charts whose owner keeps the range. `zoom` gets the new one, or null for the first.
function zoomHandlers(zoom) {
  return {
    plotly_doubleclick: () => zoom(null),
    plotly_relayout: (change) => {
      if ("xaxis.range[0]" in change && "xaxis.range[1]" in change) {
        zoom([change["xaxis.range[0]"], change["xaxis.range[1]"]]);
      }
    },
  };
}

// Plotly's own cover lies over the page while the reader drags with a mouse.
function isBeingZoomed() {
  return Boolean(document.querySelector(".dragcover"));
}

// Each finger holds on to its place on the x axis: one moves the chart sideways, and two stretch it.
function zoomByTouch(node) {
  const fingers = (node.fingers = new Map());
  const shareOf = ({ clientX }) => {
    const { left, width } = node.querySelector(".nsewdrag").getBoundingClientRect();
    return (clientX - left) / width;
  };
  let frame = null;
  const follow = () => {
    frame = null;
    const [[a, b], [left, right]] = [[...fingers.values()], node.layout.xaxis.range];
    const width = b ? (b.place - a.place) / (b.share - a.share) : right - left;
    if (!a || !(width > 0 && width < Infinity)) return;
    const start = a.place - a.share * width;
    Plotly.relayout(node, { "xaxis.range[0]": start, "xaxis.range[1]": start + width });
  };
  // Plotly would count the second finger as a double tap, which undoes the zoom.
  node.addEventListener("touchstart", (event) => event.touches.length > 1 && event.stopPropagation(), true);
  node.addEventListener("pointerdown", (event) => {
    if (event.pointerType !== "touch" || node.layout.xaxis.fixedrange) return;
    const [[left, right], share] = [node.layout.xaxis.range, shareOf(event)];
    fingers.set(event.pointerId, { share, place: left + share * (right - left), from: event.clientX });
  });
  node.addEventListener("pointermove", (event) => {
    const finger = fingers.get(event.pointerId);
    if (!finger || (fingers.size === 1 && Math.abs(event.clientX - finger.from) < TAP_PIXELS)) return;
    node.setPointerCapture(event.pointerId); // what the finger came down on may be drawn anew
    finger.share = shareOf(event);
    frame ??= requestAnimationFrame(follow);
  });
  for (const ending of ["pointerup", "pointercancel"]) {
    node.addEventListener(ending, ({ pointerId }) => {
      if (frame && fingers.has(pointerId)) {
        cancelAnimationFrame(frame);
        follow();
      }
      fingers.delete(pointerId);
    });
  }
}

function onWidthChange(redraw) {
  let width = document.documentElement.clientWidth;
  new ResizeObserver(() => {
    if (width === document.documentElement.clientWidth) return;
    width = document.documentElement.clientWidth;
    requestAnimationFrame(redraw);
  }).observe(document.documentElement);
}
