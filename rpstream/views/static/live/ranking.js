// A stream's channels, ranked by how far each has lain from its expected value, and the history of the chosen one.

const RANKED_AT_FIRST = 8; // as in the style sheet

class Ranking {
  constructor(refresh) {
    Object.assign(this, { refresh, period: "day", courses: new Courses(byId("history")) });
    for (const choice of byId("periods").children) {
      choice.onclick = () => {
        this.period = choice.value;
        refresh();
      };
    }
  }

  clear() {
    this.chosen = null;
    byId("ranking").hidden = true;
    byId("ranked").classList.remove("all");
  }

  get query() {
    return { period: this.period, channel: this.chosen ?? "" };
  }

  update(stream, ranking) {
    byId("ranking").hidden = !ranking;
    if (!ranking) return;
    const { channels, course, place, from, to, firstRow, zoned } = ranking;
    for (const choice of byId("periods").children) choice.ariaPressed = choice.value === this.period;
    setText(byId("ranking-span"), `From ${formatTime(from, zoned)} to ${formatTime(to, zoned)}.`);
    const largest = Math.max(1, ...channels.map(({ size }) => Math.abs(size)));
    const entries = channels.map((channel) => ({ ...channel, largest, current: channel.place === place }));
    setItems(byId("ranked"), entries, (entry) => this.entry(entry), (entry) => entry.place);
    offerMore(byId("ranked"), byId("more-ranked"), RANKED_AT_FIRST);
    this.courses.update(JSON.stringify([stream, this.period]), [course], { zoned, from: firstRow });
  }

  entry({ place, label, move, size, largest, current }) {
    const signed = (value, text) => (value > 0 ? "+" : "−") + text;
    const bar = element("span", "bar");
    bar.style.width = `${(100 * Math.abs(size)) / largest}%`;
    const choose = () => {
      this.chosen = place;
      this.refresh();
    };
    const bands = Math.abs(size) < 10 ? Math.abs(size).toFixed(2) : formatNumber(Math.abs(size), 2);
    const choice = button(
      "alert ranked",
      choose,
      element("b", "", label),
      element("span", "size", signed(move, formatNumber(Math.abs(move), 2))),
      element("span", "", bar),
      element("span", "size hint", `${bands} × band`),
    );
    choice.ariaCurrent = current;
    return element("li", "", choice);
  }
}
