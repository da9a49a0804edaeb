// One alert: its row against the reference, its residuals, and the checks that fired.

function drawCloseUp(closeUp, channels) {
  setText(byId("alert-title"), `${closeUp.where[0].toUpperCase()}${closeUp.where.slice(1)}, ${closeUp.size}`);
  setText(byId("alert-culprits"), closeUp.culprits);
  setItems(byId("checks"), closeUp.checks, ([name, meaning]) => element("li", "", element("b", "", name), ` ${meaning}`));
  byId("curve").hidden = !channels.onAxis;
  byId("sensors").hidden = channels.onAxis;
  if (channels.onAxis) return drawCurve(byId("curve"), closeUp, channels);
  byId("traces").querySelectorAll("figure").forEach((figure, index) => {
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

function drawCurve(node, closeUp, channels) {
  const { x, values, low, median, high, deviations } = closeUp;
  const scale = valueScale([...values, ...low, ...high], median);
  const residual = residualScale(deviations);
  const told = (j) => `${formatNumber(x[j], 7)}: ${formatNumber(values[j])}, against a median of ${formatNumber(median[j])}`;
  const traces = [
    ...referenceTraces(x, ...[low, median, high].map((curve) => curve.map(scale.to))),
    line(x, values.map(scale.to), COLOURS.flagged, { ...named("this row"), ...hover(x.map((_, j) => told(j))) }),
    line(x, deviations.map(residual.to), COLOURS.ink, {
      yaxis: "y2",
      line: { color: COLOURS.ink, width: 1 },
      ...hover(x.map((at, j) => `${formatNumber(at, 7)}: ${formatNumber(deviations[j], 3)} times the noise`)),
    }),
  ];
  const [left, right] = extent(x);
  const pad = (right - left) / Math.min(2 * x.length, 250);
  const shapes = closeUp.bands.map((band, index) => {
    const [from, to] = extent(band);
    return strip("x", from - pad, to + pad, COLOURS.guilty, index ? {} : named("guilty channels"));
  });
  shapes.push(strip("y", residual.to(-NOISE), residual.to(NOISE), COLOURS.quiet, { yref: "y2" }));
  draw(node, traces, {
    height: 480,
    uirevision: closeUp.row,
    xaxis: axis(channels.axisName, { anchor: "y2", range: [left - pad, right + pad] }),
    yaxis: axis(scaleTitle("Value", scale), { domain: [0.42, 1], ...scale.axis }),
    yaxis2: axis("Residual ÷ noise", { domain: [0, 0.36], ...residual.axis }),
    shapes,
  });
}

function drawTrace(figure, closeUp, index) {
  const { first, flagged } = closeUp.traces;
  const values = closeUp.traces.values[index];
  const [now, median, low, high] = ["values", "median", "low", "high"].map((name) => closeUp[name][index]);
  // A large offset needs more digits before its variation shows.
  const digits = Math.min(Math.max(Math.ceil(Math.log10(Math.abs(median) / (high - low || 1))) + 2, 3), 10);
  const told = (value) => formatNumber(value, digits);
  const caption = figure.querySelector("figcaption");
  caption.replaceChildren(element("b", "", closeUp.x[index]), ` was ${told(now)}; normal is ${told(low)} to ${told(high)}`);
  const scale = valueScale([...values, low, high], [median, high - low, low, high]);
  const rows = values.map((_, i) => first + i);
  const ends = [first, first + values.length - 1];
  const marker = { color: COLOURS.flagged, size: 6 };
  const traces = [
    ...referenceTraces(ends, ...[low, median, high].map((level) => [scale.to(level), scale.to(level)])),
    line(rows, values.map(scale.to), COLOURS.ink, hover(rows.map((row, i) => `row ${row}: ${told(values[i])}`))),
    dots(flagged, flagged.map((row) => scale.to(values[row - first])), marker, named("flagged")),
    dots([closeUp.row], [scale.to(now)], { color: COLOURS.flagged, size: 14, symbol: "circle-open", line: { width: 2 } }, named("this row")),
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
  const told = (j) => `${shorten(names[j], 60)}: ${formatNumber(values[j])}, against a median of ${formatNumber(median[j])}`;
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
