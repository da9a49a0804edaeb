// The pictures of a whole sample: each row's votes, and the flagged curves over the rest.

function drawVotes(node, { rows, width, votes, flagged, where, threshold }, alerts) {
  const colours = flagged.map((isFlagged) => (isFlagged ? COLOURS.flagged : COLOURS.normal));
  const told = hover(where.map((place, i) => `${place}: vote ${votes[i].toFixed(2)}`));
  const traces = [
    { type: "bar", x: rows, y: votes, width: 0.15 * width, marker: { color: colours }, hoverinfo: "skip" },
    dots(rows, votes, { color: colours, size: rows.length > 200 ? 5 : 8 }, told),
  ];
  const layout = {
    height: 220,
    showlegend: false,
    margin: { l: 60, r: 12, t: 12, b: 40 },
    xaxis: axis("Row", { tickformat: "d", showgrid: false }),
    yaxis: axis("Share of the votes", { range: [-0.05, 1.05], fixedrange: true }),
    shapes: [rule("y", threshold, COLOURS.flagged, "dash")],
    annotations: [note(0, threshold, "limit", { xref: "paper", xanchor: "left", yanchor: "bottom" })],
  };
  draw(node, traces, layout, { plotly_click: ({ points }) => alerts.chooseNear(points[0].x, 0) });
}

function drawOverlay(node, { x, rest, restCount, flagged, flaggedRows }, story, alerts) {
  const { onAxis, axisName } = story.channels;
  const values = [...rest, ...flagged].flat();
  const scale = onAxis ? valueScale(values, rest[0]) : residualScale(values);
  const at = onAxis ? x : [...x.keys()];
  const curve = (y, color, width, options) =>
    line(at, y.map(scale.to), color, {
      line: { color, width },
      ...(onAxis ? {} : { mode: "lines+markers" }),
      ...options,
    });
  const share = (shown, all) => (shown < all ? `${shown} of ${counted(all, "row")}` : counted(all, "row"));
  const restName = `the rest (${share(rest.length, restCount)})`;
  const flaggedName = `flagged (${share(flagged.length, story.alerts.length + story.alertsLeftOut)})`;
  const traces = [
    ...rest.map((y, i) =>
      curve(y, "rgba(0, 114, 178, 0.35)", 1, { legendgroup: "rest", ...(i ? {} : named(restName)) }),
    ),
    ...flagged.map((y, i) =>
      curve(y, COLOURS.flagged, 1.1, {
        legendgroup: "flagged",
        hoverinfo: "text",
        hovertext: `row ${flaggedRows[i]}`,
        ...(i ? {} : named(flaggedName)),
      }),
    ),
  ];
  const names = onAxis ? {} : { ...nameTicks(x, node.clientWidth / 20), range: [-0.5, x.length - 0.5] };
  const layout = {
    height: 380,
    uirevision: true,
    margin: { l: 60, r: 12, t: 28, b: 40 },
    xaxis: axis(axisName, names),
    yaxis: axis(scaleTitle(onAxis ? "Value" : "Spreads from the median", scale), scale.axis),
  };
  draw(node, traces, layout, {
    plotly_click: ({ points }) => alerts.reveal(flaggedRows[points[0].curveNumber - rest.length]),
  });
}

async function showScan(story, loadCloseUp, worst, leftOutWords) {
  const alerts = new Alerts(loadCloseUp, () => {});
  const drawSample = () => {
    drawVotes(byId("votes"), story.votes, alerts);
    drawOverlay(byId("overlay"), story.curves, story, alerts);
  };
  drawSample();
  await alerts.update(story, worst, leftOutWords);
  onWidthChange(() => {
    drawSample();
    alerts.redraw();
  });
}
