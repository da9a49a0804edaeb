// What the monitor can see: each channel's detection limit.

function drawSight({ sight, channels }) {
  byId("sight-section").hidden = !sight;
  if (!sight) return;
  const { x, limits } = sight;
  const leftOut = channels.count - x.length;
  setText(byId("sight-sentence"), channels.onAxis ? sight.sentence : "");
  setText(byId("sight-left-out"), leftOut && !channels.onAxis ? `${formatNumber(leftOut)} more are left out.` : "");
  byId("sight").hidden = !channels.onAxis;
  const told = (limit) => (limit === null ? "not tested" : formatNumber(limit, 2));
  const sensors = channels.onAxis ? [] : x.map((name, j) => [name, told(limits[j])]);
  setItems(byId("sight-list"), sensors, ([name, limit]) =>
    element("li", "", element("span", "", name), element("b", "", limit)),
  );
  if (!channels.onAxis) return;
  const [least, most] = extent(limits);
  const floor = Math.max(least, quantile(limits, 0.5) / 100); // in a constant channel any move is seen
  const curve = line(x, limits, COLOURS.normal, hover(x.map((at, j) => `${formatNumber(at, 7)}: ${told(limits[j])}`)));
  const range = [Math.log10(floor) - 0.2, Math.log10(most) + 0.2];
  const scale = most > 100 * floor ? { type: "log", nticks: 6, range } : { rangemode: "tozero" };
  draw(byId("sight"), [curve], {
    height: 200,
    margin: { l: 60, r: 14, t: 10, b: 40 },
    xaxis: axis(channels.axisName, { range: extent(x), fixedrange: true }),
    yaxis: axis("Smallest move seen", { ...scale, fixedrange: true }),
  });
}
