// One alert: its row against the reference, its residuals, and the checks that fired.

const CURVE_HEIGHT = 440;
const MAGNIFIED_FLANK = 12; // channels

function drawCloseUp(closeUp, { channels, timeline, standings }) {
  const against = timeline && regimesShown({ timeline, standings }).length ? `, against regime ${closeUp.regime}` : "";
  setText(byId("alert-title"), `${readableTime(closeUp.where).replace("row", "Row")}, ${closeUp.size}${against}`);
  const [least, most] = extent(closeUp.values);
  const flat = channels.onAxis && least === most ? `The row is flat: it reads ${formatNumber(least)} throughout. ` : "";
  setText(byId("alert-culprits"), flat + closeUp.culprits.replace(/^the whole row/, "The whole row"));
  setItems(byId("checks"), closeUp.checks, ([name, meaning]) =>
    element("li", "", element("b", "", name), ` ${meaning}`),
  );
  byId("curves").hidden = !channels.onAxis;
  byId("sensors").hidden = channels.onAxis;
  if (channels.onAxis) {
    drawCurve(byId("curve"), closeUp, channels);
    drawMagnified(byId("magnified"), closeUp, channels);
    return;
  }
  byId("traces")
    .querySelectorAll("figure")
    .forEach((figure, index) => {
      figure.hidden = !closeUp.traces?.values[index];
      if (!figure.hidden) drawTrace(figure, closeUp, index);
    });
  drawSensorResiduals(byId("sensor-residuals"), closeUp);
}

function referenceTraces(x, low, median, high) {
  const edge = { line: { width: 0 } };
  return [
    line(x, low, "", edge),
    line(x, high, "", { ...edge, fill: "tonexty", fillcolor: COLOURS.band, ...named("95% of normal rows") }),
    line(x, median, "", { line: { color: COLOURS.normal, width: 1.2 }, ...named("median") }),
  ];
}

// What this very row should have read, given its other channels. "High" and "low" are said of it, not of the median.
function expectedTrace(x, expected) {
  return expected ? [line(x, expected, "", { line: { color: COLOURS.ink, width: 1, dash: "dot" }, ...named("expected") })] : [];
}

function guiltyStrips({ bands }, pad) {
  const ends = bands.map(extent);
  return ends.map(([from, to], index) =>
    strip("x", from - pad, to + pad, COLOURS.guilty, index ? {} : named("guilty channels")),
  );
}

function drawCurve(node, closeUp, channels) {
  const { x, values, low, median, high, deviations } = closeUp;
  const scale = valueScale([...values, ...low, ...high], median);
  const residual = residualScale(deviations);
  const told = (j) =>
    `${formatNumber(x[j], 7)}: ${formatNumber(values[j])}, against a median of ${formatNumber(median[j])}`;
  const traces = [
    ...referenceTraces(x, ...[low, median, high].map((curve) => curve.map(scale.to))),
    ...expectedTrace(x, closeUp.expected?.map(scale.to)),
    line(x, values.map(scale.to), COLOURS.flagged, { ...named("this row"), ...hover(x.map((_, j) => told(j))) }),
    line(x, deviations.map(residual.to), COLOURS.ink, {
      yaxis: "y2",
      line: { color: COLOURS.ink, width: 1 },
      ...hover(x.map((at, j) => `${formatNumber(at, 7)}: ${formatNumber(deviations[j], 3)} times the noise`)),
    }),
  ];
  const [left, right] = extent(x);
  const pad = (right - left) / Math.min(2 * x.length, 250);
  const shapes = guiltyStrips(closeUp, pad);
  shapes.push(strip("y", residual.to(-NOISE), residual.to(NOISE), COLOURS.quiet, { yref: "y2" }));
  draw(node, traces, {
    height: isNarrow() ? 440 : CURVE_HEIGHT,
    uirevision: closeUp.row,
    xaxis: axis(channels.axisName, { anchor: "y2", range: [left - pad, right + pad] }),
    yaxis: axis(scaleTitle("Value", scale), { domain: [0.42, 1], ...scale.axis }),
    yaxis2: axis("Residual ÷ noise", { domain: [0, 0.36], nticks: 7, ...residual.axis }),
    shapes,
  });
}

// A fault of ten times the noise is often thinner than the line that draws the whole curve.
function drawMagnified(node, closeUp, channels) {
  const { x, deviations } = closeUp;
  const [from, to] = extent(closeUp.bands[0] ?? x);
  const inside = [...x.keys()].filter((j) => x[j] >= from && x[j] <= to);
  const worst = inside.reduce((a, b) => (Math.abs(deviations[b]) > Math.abs(deviations[a]) ? b : a), inside[0] ?? 0);
  const [first, last] = inside.length && inside.length <= 4 * MAGNIFIED_FLANK ? extent(inside) : [worst, worst];
  const part = (name) => closeUp[name].slice(Math.max(first - MAGNIFIED_FLANK, 0), last + MAGNIFIED_FLANK + 1);
  const [at, range] = [part("x"), extent(part("x"))];
  const row = line(at, part("values"), COLOURS.flagged, { mode: "lines+markers", marker: { size: 3 } });
  const expected = expectedTrace(at, closeUp.expected && part("expected"));
  draw(node, [...referenceTraces(at, part("low"), part("median"), part("high")), ...expected, row], {
    height: isNarrow() ? 200 : CURVE_HEIGHT,
    showlegend: false,
    xaxis: axis(channels.axisName, { range, fixedrange: true, nticks: 4, tickangle: 0 }),
    yaxis: axis("Value", { fixedrange: true }),
    shapes: guiltyStrips(closeUp, (range[1] - range[0]) / at.length / 2),
    annotations: [
      note(0, 1, "The worst place, magnified", {
        xref: "paper",
        yref: "paper",
        xanchor: "left",
        yanchor: "bottom",
        yshift: 4,
      }),
    ],
  });
}

function drawTrace(figure, closeUp, index) {
  const { first, flagged } = closeUp.traces;
  const values = closeUp.traces.values[index];
  const [now, median, low, high] = ["values", "median", "low", "high"].map((name) => closeUp[name][index]);
  const digits = digitsFor(median, high - low);
  const told = (value) => formatNumber(value, digits);
  const caption = figure.querySelector("figcaption");
  const normal = low === high ? told(low) : `${told(low)} to ${told(high)}`;
  const expected = closeUp.expected?.[index] ?? null;
  const against = expected === null ? "" : `, where ${told(expected)} was expected`;
  caption.replaceChildren(element("b", "", closeUp.x[index]), ` was ${told(now)}${against}; normal is ${normal}`);
  const scale = valueScale([...values, low, high], [median, high - low, low, high]);
  const rows = values.map((_, i) => first + i);
  const ends = [first, first + values.length - 1];
  const marker = { color: COLOURS.flagged, size: 6 };
  const traces = [
    ...referenceTraces(ends, ...[low, median, high].map((level) => [scale.to(level), scale.to(level)])),
    line(rows, values.map(scale.to), COLOURS.ink, hover(rows.map((row, i) => `row ${row}: ${told(values[i])}`))),
    dots(
      flagged,
      flagged.map((row) => scale.to(values[row - first])),
      marker,
      named("flagged"),
    ),
    dots([closeUp.row], [scale.to(now)], RING, named("this row")),
  ];
  draw(figure.querySelector(".chart"), traces, {
    height: index ? 160 : 230,
    showlegend: index === 0,
    margin: { l: 60, r: 12, t: 8, b: 36 },
    xaxis: axis("Row", { tickformat: "d", range: ends, showgrid: false, fixedrange: true }),
    yaxis: axis(scaleTitle("Value", scale), { ...scale.axis, fixedrange: true }),
  });
}

function drawSensorResiduals(node, closeUp) {
  const { x: names, deviations, values, median } = closeUp;
  const scale = residualScale(deviations);
  const told = (j) =>
    `${shorten(names[j], 60)}: ${formatNumber(values[j])}, against a median of ${formatNumber(median[j])}`;
  const bars = {
    type: "bar",
    orientation: "h",
    x: deviations.map(scale.to),
    y: [...names.keys()],
    marker: { color: names.map((_, j) => (j < closeUp.guilty ? COLOURS.flagged : "#9aa5b1")) },
    ...hover(names.map((_, j) => told(j))),
  };
  draw(node, [bars], {
    height: 60 + 20 * names.length,
    margin: { l: 60, r: 12, t: 8, b: 40 },
    xaxis: axis("Residual ÷ noise", { ...scale.axis, fixedrange: true, zeroline: true }),
    yaxis: axis("", { ...nameTicks(names, names.length), showgrid: false, fixedrange: true, ticklabelstandoff: 4 }),
    shapes: [strip("x", scale.to(-NOISE), scale.to(NOISE), COLOURS.quiet)],
  });
}
