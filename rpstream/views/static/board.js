// Every stream at a glance, grouped by state, with those that need a person first.

const STATES = {
  incident: "in an incident",
  failed: "failed",
  silent: "silent",
  paused: "paused",
  warming_up: "warming up",
  regular: "regular",
};
const RARE_STATES = ["failed", "paused"]; // named only while some stream is in them
const CROWD = 48; // a larger group is shown by name alone, unless it is in trouble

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

  update(streams) {
    this.streams = streams;
    const present = new Set(streams.map(([name]) => name));
    for (const name of this.tiles.keys()) if (!present.has(name)) this.tiles.delete(name);
    this.draw();
  }

  draw() {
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
      const crowded = state !== "incident" && state !== "failed" && wanted.length > CROWD;
      list.classList.toggle("crowded", crowded);
      list.style.setProperty("--letters", Math.min(Math.max(4, ...wanted.map(([name]) => name.length)), 40));
      arrange(
        list,
        wanted.map((stream) => this.tile(stream, crowded)),
      );
      shown += wanted.length;
    }
    const incidents = this.streams.filter((stream) => stream[1] === "incident").length;
    document.title = incidents ? `(${incidents}) rpstream` : "rpstream";
    setText(byId("board-title"), counted(this.streams.length, "stream"));
    setText(
      byId("no-streams"),
      shown ? "" : this.streams.length ? "No stream matches." : "A stream appears with its first row.",
    );
  }

  tile([name, , remark], crowded) {
    if (!this.tiles.has(name)) {
      const link = element("a", "tile", element("b", "", name), element("span"));
      link.href = `#${new URLSearchParams({ stream: name })}`;
      this.tiles.set(name, element("li", "", link));
    }
    const tile = this.tiles.get(name);
    tile.title = `${name}: ${remark}`;
    setText(tile.firstChild.lastChild, crowded ? "" : remark);
    return tile;
  }
}

// Touches only the children that are out of place, so that a click or the keyboard's focus survives a refresh.
function arrange(parent, children) {
  const wanted = new Set(children);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  let next = parent.firstChild;
  for (const child of children) {
    if (child === next) next = next.nextSibling;
    else parent.insertBefore(child, next);
  }
}
