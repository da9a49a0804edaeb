// The charts that run along the rows: the score, and the two heat maps. `view` holds their shared range and handlers.

const HIGHEST_SCORE = 100; // the axis makes no room for a score above this
const CROWDED = 100; // flagged points
const NARROWEST_CELL = 4; // pixels; a thinner one could vanish
const REGIME_COLOURS = ["#b3d5e8", "#99d8c7", "#ebc9dc", "#f6ef8e", "#c3c9d0", "#c9c1f0", "#f5d999"];
const REGIME_ROOM = 0.12; // of the score chart's height
const HEAT = [
  [0, "#053061"],
  [0.16, "#2b7bba"],
  [0.34, "#b9d8ea"],
  [0.5, "#f6f7f8"],
  [0.66, "#fdd49e"],
  [0.84, "#e0701a"],
  [1, "#7f2704"],
];
// A map's cells are pale up to `noise` and darkest at `reach`. `pool` makes one cell of several columns.
const MAPS = {
  residuals: { noise: 4.5, reach: 12, pool: (shades) => shades.reduce((a, b) => (Math.abs(b) > Math.abs(a) ? b : a)) },
  drift: { noise: 3, reach: 30, pool: (shades) => shades.reduce((a, b) => a + b) / shades.length },
};

// Equal margins keep the three charts in line with each other.
function timelineMargin(story) {
  const letters = story.channels.onAxis ? 0 : Math.max(...story.timeline.groups.map((name) => name.length));
  return {
    l: Math.min(Math.max(7 * letters + 12, 60), isNarrow() ? 96 : 170),
    r: 14,
    t: 26,
    b: story.timeline.times.some(Boolean) ? 72 : 42,
    autoexpand: false,
  };
}

function rowAxis(node, timeline, view) {
  const range = view.range ?? [timeline.start - 0.5, timeline.end - 0.5];
  if (!timeline.times.some(Boolean)) return axis("Row", { range, showgrid: false, tickformat: "d", automargin: false });
  const least = Math.max((range[1] - range[0]) / timeline.width / (node.clientWidth / 120), 1);
  const stride = [1, 2, 5, 10].map((step) => step * 10 ** Math.floor(Math.log10(least))).find((step) => step >= least);
  const columns = [...timeline.times.keys()].filter((column) => column % stride === 0);
  const oneDay = new Set(timeline.times.filter(Boolean).map((time) => time.slice(0, 11))).size === 1;
  const clock = (time) => shorten(oneDay ? clockTime(time) : readableTime(time).replace(/( \d\d:\d\d):.*/, "$1"), 18);
  const tickvals = columns.map((column) => timeline.start + column * timeline.width);
  const ticktext = columns.map((column, i) => `${tickvals[i]}<br>${plain(clock(timeline.times[column]))}`);
  const title = { text: "Row and time", standoff: 18, font: { size: 12 } };
  return axis("", {
    title,
    range,
    showgrid: false,
    tickvals,
    ticktext,
    tickangle: 0,
    ticks: "outside",
    automargin: false,
  });
}

function drawScores(node, story, view) {
  const { timeline } = story;
  const xaxis = rowAxis(node, timeline, view);
  const tested = [...timeline.peaks.keys()].filter((column) => timeline.peaks[column] > 0);
  const within = (row) => row >= xaxis.range[0] && row <= xaxis.range[1];
  const flagged = tested.filter((column) => timeline.flagged[column] && within(timeline.peakRows[column]));
  const cap = Math.max(10, 2 * extent(timeline.peaks.filter((peak) => peak <= HIGHEST_SCORE))[1]);
  const scale = compressedScale([0, 1.5, ...timeline.peaks], 1, cap, [1, 2, 5]);
  const x = (columns) => columns.map((column) => timeline.peakRows[column]);
  const y = (columns) => columns.map((column) => scale.to(timeline.peaks[column]));
  const told = (column) => {
    const among = timeline.width > 1 ? ` (${timeline.flagged[column]} of ${timeline.width} rows here flagged)` : "";
    return `row ${timeline.peakRows[column]}: score ${formatNumber(timeline.peaks[column], 3)}${among}`;
  };
  const symbol = flagged.map((column) => (timeline.peaks[column] > cap ? "triangle-up" : "circle"));
  const traces = [
    line(x(tested), y(tested), COLOURS.normal, {
      line: { color: COLOURS.normal, width: 1 },
      ...hover(tested.map(told)),
    }),
    dots(
      x(flagged),
      y(flagged),
      { color: COLOURS.flagged, size: flagged.length > CROWDED ? 4 : 7, symbol },
      hover(flagged.map(told)),
    ),
  ];
  const { shapes, annotations } = marks(node, story, xaxis.range);
  shapes.push(rule("y", scale.to(1), COLOURS.flagged, "dash"));
  annotations.push(note(0, scale.to(1), "limit", { xref: "paper", xanchor: "left", yanchor: "bottom" }));
  const chosen = story.alerts.find(({ row }) => row === view.chosen && within(row));
  if (chosen) traces.push(dots([chosen.row], [scale.to(chosen.score)], RING));
  const worst = flagged.reduce((a, b) => (timeline.peaks[b] > timeline.peaks[a] ? b : a), flagged[0]);
  if (timeline.peaks[worst] > cap && symbol.filter((shape) => shape !== "circle").length <= 8) {
    const side = timeline.peakRows[worst] > (xaxis.range[0] + xaxis.range[1]) / 2 ? ["right", -10] : ["left", 10];
    const text = `off the scale: ${formatNumber(timeline.peaks[worst], 3)}`;
    annotations.push(note(...x([worst]), ...y([worst]), text, { xanchor: side[0], xshift: side[1], bgcolor: "white" }));
  }
  const yaxis = axis("Score", { ...scale.axis, fixedrange: true, automargin: false });
  const layout = { height: 250, margin: timelineMargin(story), xaxis, yaxis, shapes, annotations };
  if (regimesShown(story).length) {
    traces.push(regimeStrip(story, xaxis.range));
    Object.assign(layout, { height: 280, uniformtext: { mode: "hide", minsize: 11 }, hoverdistance: 8 });
    layout.yaxis2 = { domain: [0, 0.1], range: [-0.5, 0.5], visible: false, fixedrange: true };
    yaxis.domain = [REGIME_ROOM, 1];
    xaxis.anchor = "y2";
  }
  draw(node, traces, layout, view.handlers);
}

// None for a stream that has only ever had one.
function regimesShown({ timeline, standings }) {
  const ids = [...new Set(timeline.regimes)].filter(Boolean);
  return ids.length > 1 || Object.keys(standings).length > 1 ? ids : [];
}

// One bar for each stay in a regime, cut to the range so that its label stays in view.
function regimeStrip({ timeline, standings }, [left, right]) {
  const all = [];
  timeline.regimes.forEach((id, column) => {
    const from = timeline.start + column * timeline.width;
    if (all.at(-1)?.id !== id) all.push({ id, from });
    all.at(-1).to = Math.min(from + timeline.width, timeline.end);
  });
  const stays = all.filter(({ id, from, to }) => id && to > left && from < right);
  const base = stays.map(({ from }) => Math.max(from - 0.5, left));
  const standing = (id) => standings[id] ?? "forgotten";
  return {
    type: "bar",
    name: "regimes",
    orientation: "h",
    yaxis: "y2",
    y: stays.map(() => 0),
    width: 1,
    base,
    x: stays.map(({ to }, i) => Math.min(to - 0.5, right) - base[i]),
    text: stays.map(({ id, from, to }) => (to - from > (right - left) / 7 ? `regime ${id}` : String(id))),
    textposition: "inside",
    insidetextanchor: "middle",
    textangle: 0,
    textfont: { size: 11, color: COLOURS.ink },
    marker: {
      color: stays.map(({ id }) => REGIME_COLOURS[(id - 1) % REGIME_COLOURS.length]),
      line: { width: 0 },
      pattern: {
        shape: stays.map(({ id }) => (standing(id) === "routine" ? "" : "/")),
        fillmode: "overlay",
        fgcolor: "white",
        fgopacity: 0.8,
        size: 7,
      },
    },
    showlegend: false,
    ...hover(stays.map(({ id, from, to }) => `regime ${id}, ${standing(id)}: rows ${from} to ${to - 1}`)),
  };
}

// The warm-up, incidents and notices. Where labels would collide, the first keeps its place.
function marks(node, story, [left, right]) {
  const margin = timelineMargin(story);
  const pixel = (right - left) / (node.clientWidth - margin.l - margin.r);
  const [shapes, annotations, taken] = [[], [], []];
  const label = (row, text, y = 1) => {
    const half = (3.2 * text.length + 3) * pixel;
    const at = Math.min(Math.max(row, left + half), right - half);
    if (
      row < left ||
      row > right ||
      taken.some((other) => other.y === y && Math.abs(at - other.at) < half + other.half)
    )
      return;
    taken.push({ at, half, y });
    annotations.push(note(at, y, text, { yref: "paper", yanchor: "bottom", bgcolor: "white", borderpad: 0 }));
  };
  for (const { first, last } of story.findings.filter(({ kind }) => kind === "incident")) {
    shapes.push(strip("x", first - 0.5 - 2 * pixel, last + 0.5 + 2 * pixel, COLOURS.guilty));
    label((first + last) / 2, "incident");
  }
  if (story.warmUntil > story.timeline.start) {
    shapes.push(strip("x", story.timeline.start - 0.5, story.warmUntil - 0.5, COLOURS.quiet));
    label((story.timeline.start + story.warmUntil) / 2, "warm-up");
  }
  for (const { kind, first } of story.findings.filter(({ kind }) => kind !== "incident")) {
    shapes.push(rule("x", first, COLOURS.muted, "dot"));
    label(first, kind, regimesShown(story).length ? REGIME_ROOM : 0);
  }
  return { shapes, annotations };
}

// One list of cells for each group of channels. A cell stands for `pooled` columns.
function heatCells(timeline, map, pooled) {
  const shades = Int8Array.from(atob(timeline[map]), (letter) => letter.charCodeAt(0));
  return timeline.groups.map((_, group) => {
    const row = timeline.peaks.map((_, column) => shades[column * timeline.groups.length + group]);
    const cell = (_, at) =>
      Math.sinh(MAPS[map].pool(row.slice(at * pooled, (at + 1) * pooled)) / timeline.shadesPerUnit);
    return Array.from({ length: Math.ceil(row.length / pooled) }, cell);
  });
}

function drawHeat(node, story, view, map) {
  const { noise, reach } = MAPS[map];
  const { timeline, channels } = story;
  const [xaxis, margin] = [rowAxis(node, timeline, view), timelineMargin(story)];
  const columnsPerPixel = (xaxis.range[1] - xaxis.range[0]) / timeline.width / (node.clientWidth - margin.l - margin.r);
  const pooled = Math.max(Math.ceil(NARROWEST_CELL * columnsPerPixel), 1);
  const cells = heatCells(timeline, map, pooled);
  const shade = (value) => Math.asinh((value / noise) * Math.min(Math.abs(value) / noise, 1) ** 2);
  const ticks = [-reach, -5, 0, 5, reach];
  // The last cell may hold few rows, so the cells are stretched back from the end to keep it as wide as the others.
  const step = (timeline.end - timeline.start) / cells[0].length;
  const places = timeline.groups.map((place) => plain(channels.onAxis ? formatNumber(place, 5) : shorten(place, 60)));
  const trace = {
    type: "heatmap",
    z: cells.map((row) => row.map(shade)),
    x0: timeline.start - 0.5 + step / 2,
    dx: step,
    y: channels.onAxis ? timeline.groups : [...timeline.groups.keys()],
    customdata: cells,
    text: cells.map((row, group) => row.map(() => places[group])),
    hovertemplate: "%{text}, near row %{x:d}: %{customdata:.2~r}<extra></extra>",
    zmin: shade(-reach),
    zmax: shade(reach),
    colorscale: HEAT,
    colorbar: {
      orientation: "h",
      x: 1,
      xanchor: "right",
      y: 1,
      yanchor: "bottom",
      xpad: 0,
      ypad: 4,
      lenmode: "pixels",
      len: 190,
      thickness: 8,
      outlinewidth: 0,
      ticklabelposition: "outside top",
      tickvals: ticks.map(shade),
      ticktext: ticks.map(String),
      tickfont: { size: 10 },
      tickangle: 0,
    },
  };
  const height = channels.onAxis ? 230 : Math.min(Math.max(20 * timeline.groups.length, 100), 560);
  const names = channels.onAxis ? {} : nameTicks(timeline.groups, Math.floor(height / 14));
  const yaxis = axis(channels.axisName, { showgrid: false, fixedrange: true, automargin: false, ...names });
  if (!channels.onAxis) yaxis.title.text = "";
  draw(node, [trace], { height: height + 40 + margin.b, margin: { ...margin, t: 40 }, xaxis, yaxis }, view.handlers);
}

function nameTicks(names, most) {
  const tickvals = [...names.keys()].filter((index) => index % Math.ceil(names.length / most) === 0);
  const ticktext = tickvals.map((index) => plain(shorten(names[index], isNarrow() ? 14 : 24)));
  return { tickvals, ticktext, range: [names.length - 0.5, -0.5] };
}
