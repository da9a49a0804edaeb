// Channels' readings against their expected values and bands, over time. The charts of one set zoom together.

const ZOOM_STEP = 2;

class Courses {
  constructor(node) {
    Object.assign(this, { courses: [], range: null, figures: element("div") });
    const tools = [
      button("tool", () => this.zoomBy(1 / ZOOM_STEP), "Zoom in"),
      button("tool", () => this.zoomBy(ZOOM_STEP), "Zoom out"),
      button("tool", () => this.zoom(this.whole), "Show all"),
    ];
    const ways = [element("span", "mouse", "Drag to zoom."), element("span", "finger", "Pinch to zoom, drag to move.")];
    node.append(this.figures, element("p", "tools hint", ...tools, ...ways));
    onWidthChange(() => node.offsetParent && this.draw());
  }

  // A new `key` undoes the reader's zoom. `span` is an alarm's first and last row, and `from` the first row to show.
  update(key, courses, { zoned, span = null, from = null }) {
    const byTime = courses.every(hasOrderedTimes);
    const shown = JSON.stringify([key, courses, span, from]);
    if (key !== this.key || byTime !== this.byTime) this.range = null;
    if (shown === this.shown || (key === this.key && isBeingZoomed())) return;
    Object.assign(this, { key, courses, zoned, span, from, byTime, shown });
    this.draw();
  }

  zoom(range) {
    this.range = range;
    this.draw();
  }

  zoomBy(factor) {
    const [left, right] = this.view;
    const half = (factor * (right - left)) / 2;
    this.zoom([(left + right) / 2 - half, (left + right) / 2 + half]);
  }

  places(course) {
    return this.byTime ? course.times : course.rows;
  }

  placeOf(row) {
    const longest = this.courses.reduce((a, b) => (b.rows.at(-1) - b.rows[0] > a.rows.at(-1) - a.rows[0] ? b : a));
    return this.byTime ? interpolate(row, longest.rows, longest.times) : row;
  }

  draw() {
    const { figures, courses } = this;
    for (const figure of [...figures.children].slice(courses.length)) {
      Plotly.purge(figure.lastChild);
      figure.remove();
    }
    if (!courses.length) return;
    const [first, last] = extent(courses.flatMap((course) => this.places(course)));
    const pad = (last - first) / 200 || 1;
    this.whole = [first - pad, last + pad];
    const start = this.from === null ? -Infinity : Math.min(this.placeOf(this.from), last - pad);
    this.view = within(this.range ?? [Math.max(start, first - pad), last + pad], this.whole);
    courses.forEach((course, index) => {
      if (!figures.children[index]) figures.append(element("figure", "", element("figcaption"), element("div", "chart")));
      const [caption, chart] = figures.children[index].children;
      setItems(caption, [course.label, worstWords(course, this.zoned)], (text, i) => element(i ? "span" : "b", "", text));
      this.drawOne(chart, course, index === 0);
    });
  }

  drawOne(node, course, leads) {
    const [left, right] = this.view;
    const all = this.places(course);
    const placed = [...all.keys()].filter((i) => all[i] !== null);
    const shown = placed.filter((i, k) => all[placed[k + 1] ?? i] >= left && all[placed[k - 1] ?? i] <= right);
    const [x, values, low, high, expected, tolerance] = [all, ...COURSE_CURVES.map((name) => course[name])].map(
      (curve) => shown.map((i) => curve[i]),
    );
    const edge = (side) => expected.map((value, k) => (value === null ? null : value + side * tolerance[k]));
    const limits = course.limit === null ? [] : [course.limit];
    const scale = valueScale([...low, ...high, ...edge(-1), ...edge(1), ...limits], [...expected, ...tolerance, ...values]);
    const digits = digitsFor(quantile(values, 0.5), quantile(tolerance, 0.5));
    const told = shown.map((i) => pointWords(course, i, digits, this.zoned));
    const to = (curve) => curve.map(scale.to);
    const hasBand = expected.some((value) => value !== null);
    const isThinned = shown.some((i) => course.counts[i] > 1);
    const traces = [
      area(x, to(edge(-1)), to(edge(1)), COLOURS.band, hasBand ? named("usual band") : {}),
      area(x, to(low), to(high), "rgba(28, 37, 48, 0.13)", isThinned ? named("extremes") : {}),
      line(x, to(expected), COLOURS.normal, hasBand ? named("expected") : {}),
      line(x, to(values), COLOURS.ink, {
        line: { color: COLOURS.ink, width: 1.1 },
        mode: x.length < 60 || values.includes(null) ? "lines+markers" : "lines",
        marker: { size: 3 },
        ...named("reading"),
        ...hover(told),
      }),
    ];
    const shapes = limits.map((limit) => ({ ...rule("y", scale.to(limit), COLOURS.flagged, "dash"), ...named("limit") }));
    if (this.span) {
      const least = (right - left) / 600;
      const [from, until] = this.span.map((row) => this.placeOf(row));
      shapes.push(strip("x", from - least, until + least, COLOURS.guilty, named("alarm")));
    }
    const worstAt = course.worst && this.placeOf(course.worst.row);
    if (course.worst && worstAt >= left && worstAt <= right) {
      traces.push(dots([worstAt], [scale.to(course.worst.value)], { ...RING, color: COLOURS.flagged }));
    }
    const zone = this.zoned ? ZONE : `by the ${NO_ZONE}`;
    const xaxis = this.byTime
      ? axis(`Time, ${zone}`, timeTicks(this.view, this.zoned, (node.clientWidth - 60) / 95))
      : axis("Row", { tickformat: "d" });
    const layout = {
      height: leads ? 330 : 210,
      showlegend: leads,
      hovermode: "x",
      margin: { l: isNarrow() ? 52 : 72, r: 12, t: 8, b: 40 },
      xaxis: { ...xaxis, range: [left, right], showgrid: false, showticklabels: true },
      yaxis: axis(scaleTitle(course.unit || "Reading", scale), { ...scale.axis, fixedrange: true }),
      shapes,
    };
    draw(node, traces, layout, zoomHandlers((range) => this.zoom(range)));
  }
}

const COURSE_CURVES = ["values", "low", "high", "expected", "tolerance"];

// Rows that came together with no times of their own share one, and a clock may have been put back.
function hasOrderedTimes({ times }) {
  const known = times.filter((time) => time !== null);
  const steps = known.slice(1).map((time, i) => time - known[i]);
  return steps.every((step) => step >= 0) && steps.filter(Boolean).length > 0.8 * times.length;
}

function interpolate(at, xs, ys) {
  const known = [...xs.keys()].filter((i) => ys[i] !== null);
  const next = known.findIndex((i) => xs[i] >= at);
  if (next <= 0) return ys[known.at(next)];
  const [a, b] = [known[next - 1], known[next]];
  return ys[a] + ((ys[b] - ys[a]) * (at - xs[a])) / (xs[b] - xs[a]);
}

// The range, slid and cut to lie inside the bounds.
function within([left, right], [least, most]) {
  const width = Math.min(right - left, most - least);
  const start = Math.min(Math.max(left, least), most - width);
  return [start, start + width];
}

// Between two curves, with a hole wherever they have one.
function area(x, low, high, fillcolor, options = {}) {
  const runs = [[]];
  x.forEach((_, i) => (low[i] === null || high[i] === null ? runs.push([]) : runs.at(-1).push(i)));
  const around = (there, back) =>
    runs.flatMap((run) => (run.length ? [...run.map((i) => there[i]), ...run.map((i) => back[i]).reverse(), null] : []));
  return line(around(x, x), around(low, high), "", { line: { width: 0 }, fill: "toself", fillcolor, ...options });
}

function pointWords(course, i, digits, zoned) {
  const [time, count, expected] = [course.times[i], course.counts[i], course.expected[i]];
  const place = [`row ${Math.round(course.rows[i])}`, time && formatTime(time, zoned)].filter(Boolean).join(", ");
  const against = expected === null ? "" : `, expected ${formatNumber(expected, digits)}`;
  return `${formatNumber(course.values[i], digits)}${against} (${place}${count > 1 ? `; the mean of ${count} rows` : ""})`;
}

// The direction is read off the very numbers that are drawn.
function worstWords({ worst, unit, limit, pooled }, zoned) {
  if (!worst) return pooled ? ", the mean of its channels" : "";
  const move = worst.value - worst.against;
  const told = (value) => formatNumber(value, digitsFor(worst.value, move));
  const when = worst.time === null ? `row ${worst.row}` : formatTime(worst.time, zoned);
  const way = `${formatNumber(Math.abs(move), 2)} ${move > 0 ? "above" : "below"}`;
  const against = `${limit === null ? "the expected" : "its limit of"} ${told(worst.against)}`;
  const reading = [told(worst.value), unit].filter(Boolean).join(" ");
  return ` ${pooled ? "averaged" : "read"} ${reading} at its worst, ${way} ${against}; ${worst.time === null ? "in" : "at"} ${when}`;
}
