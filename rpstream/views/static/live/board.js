// Every stream at a glance, grouped by state, with those that need a person first.

const STATES = {
  alarm: "in alarm",
  incident: "in an incident",
  failed: "failed",
  silent: "silent",
  paused: "paused",
  idle: "idle",
  warming_up: "warming up",
  regular: "regular",
};
const RARE_STATES = ["incident", "failed", "paused", "idle"]; // named only while some stream is in them
const CROWD = 48; // a larger group is shown by name alone, unless it is in trouble
const FRESH_SECONDS = 60; // a tile whose last row is older says when that was
const TRACE_ROWS = 48;
const LIMIT_DIGIT = 6;

class Board {
  constructor() {
    Object.assign(this, { streams: [], tiles: new Map(), groups: {}, only: null });
    for (const [state, name] of Object.entries(STATES)) {
      const count = element("b");
      const filter = button(`filter ${state}`, () => this.filter(state), count, ` ${name}`);
      const list = element("ul", "tiles");
      const section = element("section", state, element("h2", "", name), list);
      byId("states").append(filter);
      byId("groups").append(section);
      this.groups[state] = { count, filter, list, section };
    }
    byId("search").addEventListener("input", () => this.draw());
  }

  filter(state) {
    this.only = this.only === state ? null : state;
    this.draw();
  }

  // The daemon has stopped answering, so nothing is fresh.
  freeze() {
    this.now = Infinity;
    this.draw();
  }

  update({ streams, connections, now }) {
    this.now = now;
    showConnections(connections);
    this.streams = streams;
    const present = new Set(streams.map(([name]) => name));
    for (const name of this.tiles.keys()) if (!present.has(name)) this.tiles.delete(name);
    this.draw();
  }

  draw() {
    if (!byId("board").hidden) keepingFocus(() => this.drawGroups());
  }

  drawGroups() {
    const sought = byId("search").value.trim().toLowerCase();
    let shown = 0;
    for (const [state, { count, filter, list, section }] of Object.entries(this.groups)) {
      const members = this.streams.filter((stream) => stream[1] === state);
      const wanted =
        (this.only ?? state) === state ? members.filter(([name]) => name.toLowerCase().includes(sought)) : [];
      setText(count, formatNumber(members.length));
      filter.hidden = !members.length && RARE_STATES.includes(state) && this.only !== state;
      filter.classList.toggle("empty", !members.length);
      filter.setAttribute("aria-pressed", this.only === state);
      section.hidden = !wanted.length;
      const crowded = !["alarm", "incident", "failed"].includes(state) && wanted.length > CROWD;
      list.classList.toggle("crowded", crowded);
      list.style.setProperty("--letters", Math.min(Math.max(4, ...wanted.map(([name]) => name.length)), 40));
      arrange(
        list,
        wanted.map((stream) => this.tile(stream, crowded)),
      );
      shown += wanted.length;
    }
    const inAlarm = this.streams.filter((stream) => stream[1] === "alarm").length;
    document.title = inAlarm ? `(${inAlarm}) rpstream` : "rpstream";
    setText(byId("board-title"), counted(this.streams.length, "stream"));
    setText(
      byId("no-streams"),
      shown ? "" : this.streams.length ? "No stream matches." : "A stream appears with its first row.",
    );
  }

  tile([name, state, remark, regime, digits, { lastRow, recent, caution }], crowded) {
    if (!this.tiles.has(name)) {
      const link = element("a", "tile", element("b", "", name), element("span"), element("div"), element("small"));
      link.href = `#${new URLSearchParams({ stream: name })}`;
      this.tiles.set(name, element("li", "", link));
    }
    const tile = this.tiles.get(name);
    const isOld = state === "silent" || this.now - lastRow > FRESH_SECONDS;
    const notes = Object.entries({
      recent: recent && `Alarm until ${formatTime(recent.end, recent.zoned)}: ${recent.what}`,
      caution,
      "last-row": isOld && `last row at ${formatTime(lastRow)}`,
    }).filter(([, text]) => text);
    tile.title = [`${name}: ${remark}`, regime, ...notes.map(([, text]) => text)].filter(Boolean).join("; ");
    tile.firstChild.classList.toggle("marked", Boolean(recent || caution));
    const [, words, asides, foot] = tile.firstChild.children;
    setText(words, crowded ? "" : remark);
    setItems(asides, crowded ? [] : notes, ([kind, text]) => element("p", kind, text));
    setItems(foot, crowded || !digits ? [] : [regime, digits], (item, i) => (i ? scoreTrace(item) : element("i", "", item)));
    return tile;
  }
}

// Each digit is a row's score, and one above LIMIT_DIGIT is flagged. The latest is at the right.
function scoreTrace(digits) {
  const shape = (tag, attributes) => {
    const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    return node;
  };
  const points = [...digits].map((digit, i) => `${TRACE_ROWS - digits.length + i} ${9 - digit}`);
  const flags = points.filter((_, i) => digits[i] > LIMIT_DIGIT);
  const frame = { viewBox: `0 0 ${TRACE_ROWS} 9`, preserveAspectRatio: "none" };
  const picture = shape("svg", { class: "trace", role: "img", "aria-label": "The latest scores", ...frame });
  picture.append(
    shape("path", { class: "limit", d: `M0 ${9 - LIMIT_DIGIT}H${TRACE_ROWS}` }),
    shape("path", { class: "scores", d: `M${points.join("L")}` }),
    shape("path", { class: "flags", d: flags.map((point) => `M${point}h0`).join("") }),
  );
  return picture;
}

function showConnections(connections) {
  byId("connections-section").hidden = !connections.length;
  setItems(byId("connections"), connections, ({ state, name, way, what }) =>
    element(
      "li",
      "",
      element("span", `badge ${state}`, state),
      element("b", "", name),
      element("span", "", way),
      element("span", "hint", what),
    ),
  );
}
