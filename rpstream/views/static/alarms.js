// Alarms: an entry in a list, and one alarm with its pictures.

const INPUT_ENDED = "end of input"; // which closes an alarm's record, though its fault goes on
const ENDINGS = {
  recovered: "back to normal",
  adopted: "the change was adopted as normal",
  accepted: "accepted as normal",
  [INPUT_ENDED]: "still standing at the end of the input",
  paused: "the stream was paused",
  reset: "the stream was reset",
  removed: "the stream was removed",
};
const LEAST_LEAD_ROWS = 200; // shown before an alarm's start

// `now` stands in for the end of one that has none yet.
function alarmTimes({ start, end, zoned, rows, state }, now) {
  const last = end ?? now ?? null;
  const [first, final] = rows;
  if (start === null || last === null) {
    return { start: `row ${first}`, end: `row ${final}`, duration: counted(final - first + 1, "row") };
  }
  const duration = formatDuration(Math.max(last - start, 0)) + (state === "cleared" ? "" : " so far");
  return { start: formatTime(start, zoned), end: formatTime(last, zoned), duration };
}

function alarmBadge({ state, priority, cause }) {
  const text = state === "standing" ? `${priority} priority` : cause === INPUT_ENDED ? "still standing" : state;
  return element("span", `badge ${state} ${priority}`, text);
}

// Fills `entry`, which is a link or a button.
function alarmEntry(entry, alarm, withStream, now) {
  const { start, duration } = alarmTimes(alarm, now);
  const priority = alarm.state !== "standing" && `${alarm.priority} priority`;
  const facts = [`Alarm ${alarm.id}`, `from ${start}`, duration, priority, alarm.size].filter(Boolean).join(" · ");
  const what = element("span", "", element("b", "", withStream ? `${alarm.stream}: ` : ""), alarm.what);
  entry.append(alarmBadge(alarm), what, element("span", "hint", facts));
  entry.classList.add("alarm-entry");
  entry.dataset.key = `alarm-${alarm.id}`;
  return element("li", "", entry);
}

class AlarmPictures {
  constructor() {
    this.courses = new Courses(byId("courses"));
    onWidthChange(() => byId("spectrum").offsetParent && this.drawSpectrum());
  }

  update(alarm, axisName, now) {
    const { courses = [], spectrum, rows, zoned } = alarm;
    const times = alarmTimes(alarm, now);
    const facts = [
      ["Start", times.start],
      ["End", alarm.cause ? `${times.end}: ${ENDINGS[alarm.cause] ?? alarm.cause}` : "it still stands"],
      ["Duration", times.duration],
      ["Priority", [alarm.priority, alarm.size && `at its peak ${alarm.size}`].filter(Boolean).join("; ")],
    ];
    setText(byId("alarm-what"), alarm.what);
    setItems(byId("alarm-facts"), facts, ([name, fact]) =>
      element("div", "", element("dt", "hint", name), element("dd", "", fact)),
    );
    const lacking = alarm.channels.length ? "No picture of this alarm is kept." : "";
    setText(byId("no-courses"), courses.length ? "" : lacking);
    byId("courses").hidden = !courses.length;
    const from = rows[0] - Math.max(LEAST_LEAD_ROWS, rows[1] - rows[0]);
    this.courses.update(alarm.id, courses, { zoned, span: rows, from });
    byId("spectrum-figure").hidden = !spectrum;
    const changed = JSON.stringify(spectrum) !== JSON.stringify(this.spectrum);
    Object.assign(this, { spectrum, axisName });
    if (spectrum && changed) this.drawSpectrum();
    setItems(byId("alarm-steps"), alarm.steps, stepEntry);
  }

  drawSpectrum() {
    const { x, values, expected, tolerance, row, bands } = this.spectrum;
    setText(byId("spectrum-caption"), `The spectrum in row ${row}, and its difference from the expected one`);
    const edge = (side) => tolerance.map((width) => width && side * width);
    const moves = values.map((value, j) => (value === null || expected[j] === null ? null : value - expected[j]));
    const [scale, moved] = [valueScale([...values, ...expected], expected), valueScale(moves, [...tolerance, ...moves])];
    const told = x.map((at, j) => `${formatNumber(at, 7)}: ${formatNumber(values[j])}, expected ${formatNumber(expected[j])}`);
    const traces = [
      line(x, expected.map(scale.to), COLOURS.normal, named("expected")),
      line(x, values.map(scale.to), COLOURS.ink, { line: { color: COLOURS.ink, width: 1 }, ...named("reading"), ...hover(told) }),
      area(x, edge(-1).map(moved.to), edge(1).map(moved.to), COLOURS.band, { yaxis: "y2", ...named("usual band") }),
      line(x, moves.map(moved.to), COLOURS.ink, { yaxis: "y2", line: { color: COLOURS.ink, width: 1 }, ...hover(told) }),
    ];
    const [left, right] = extent(x);
    draw(byId("spectrum"), traces, {
      height: 340,
      margin: { l: isNarrow() ? 52 : 72, r: 12, t: 8, b: 40 },
      xaxis: axis(this.axisName, { anchor: "y2", range: [left, right] }),
      yaxis: axis(scaleTitle("Reading", scale), { domain: [0.48, 1], ...scale.axis }),
      yaxis2: axis("Difference", { domain: [0, 0.42], nticks: 5, ...moved.axis }),
      shapes: guiltyStrips({ bands }, (right - left) / Math.min(2 * x.length, 250)),
    });
  }
}

function stepEntry({ state, time, zoned, row, what, operator, note }) {
  const said = [state === "cleared" ? (ENDINGS[what] ?? what) : what, operator && `by ${operator}`, note && `“${note}”`];
  return element(
    "li",
    "",
    element("span", "hint", time === null ? `row ${row}` : formatTime(time, zoned)),
    element("b", "", what === INPUT_ENDED ? "end" : state),
    element("span", "", said.filter(Boolean).join(" · ")),
  );
}
