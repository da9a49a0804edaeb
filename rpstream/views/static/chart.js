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
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger should scroll the page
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
}

function onWidthChange(redraw) {
  let width = document.documentElement.clientWidth;
  new ResizeObserver(() => {
    if (width === document.documentElement.clientWidth) return;
    width = document.documentElement.clientWidth;
    requestAnimationFrame(redraw);
  }).observe(document.documentElement);
}
