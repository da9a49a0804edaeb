// The list of findings, and the list of alerts with the chosen one's close-up.

const FINDINGS_AT_FIRST = 5; // as in the style sheet
const OFFERS = {
  acknowledge: "To acknowledge it",
  shelve: "To shelve its channel",
  unshelve: "To end a shelving",
  teach: "If it was normal",
  reject: "If it is always a fault",
};

function commandEntry([verb, command]) {
  return element("span", "", `${OFFERS[verb]}: `, element("code", "", command));
}

function showFindings(story, alerts) {
  const { findings, findingsLeftOut } = story;
  byId("findings-section").hidden = !findings.length;
  setText(byId("findings-left-out"), findingsLeftOut ? `${formatNumber(findingsLeftOut)} more are left out.` : "");
  const kept = new Set(story.alerts.map(({ row }) => row));
  const linked = findings.map((finding) => ({ ...finding, opens: kept.has(finding.peak) }));
  const entry = ({ kind, id, commands, where, time, what, peak, opens }) => {
    const place = element(
      "span",
      "",
      element("b", "", where),
      " ",
      element("span", "hint", readableTime(String(time ?? ""))),
    );
    const badge = element("span", `badge ${kind}`, id ? `${kind} ${id}` : kind);
    const item = element("li", "", badge, place, element("span", "", what));
    if (opens) {
      const link = button("link", () => alerts.reveal(peak), "See the peak");
      item.lastChild.append(" ", link);
    }
    if (commands?.length) item.lastChild.append(element("span", "commands hint", ...commands.map(commandEntry)));
    return item;
  };
  setItems(byId("findings"), linked, entry, ({ kind, first }) => `${kind} ${first}`);
  offerMore(byId("findings"), byId("more-findings"), FINDINGS_AT_FIRST);
}

class Alerts {
  // `load` gives a promise of a row's close-up, or of nothing if it is no longer kept.
  constructor(load, onChoice) {
    Object.assign(this, { load, onChoice, chosen: null, pinned: false, closeUp: null });
    byId("alerts").addEventListener("keydown", (event) => {
      const step = { ArrowDown: "nextElementSibling", ArrowUp: "previousElementSibling" }[event.key];
      const next = step && event.target.parentElement[step]?.firstChild;
      if (!next) return;
      event.preventDefault();
      next.focus();
      next.click();
    });
  }

  // `suggested` is shown until the reader chooses for themselves.
  update(story, suggested, leftOutWords) {
    this.story = story;
    byId("alerts-section").hidden = !story.alerts.length;
    setText(byId("alerts-left-out"), story.alertsLeftOut ? leftOutWords : "");
    const entry = ({ row, where, size, culprits }) => {
      const title = element("span", "alert-title", element("b", "", clockTime(where)), element("span", "size", size));
      const choice = button("alert", () => this.choose(row), title, element("span", "culprits", culprits));
      choice.dataset.key = row;
      return element("li", "", choice);
    };
    setItems(byId("alerts"), story.alerts, entry, ({ row }) => row);
    if (story.alerts.length) return this.show(this.pinned ? this.chosen : suggested);
  }

  choose(row) {
    this.pinned = true;
    this.show(row);
    this.onChoice();
  }

  chooseNear(row, reach) {
    const nearest = this.story.alerts.reduce((a, b) => (Math.abs(b.row - row) < Math.abs(a.row - row) ? b : a), {
      row: Infinity,
    });
    if (Math.abs(nearest.row - row) <= reach) this.reveal(nearest.row);
  }

  reveal(row) {
    this.choose(row);
    byId("close-up").scrollIntoView({ block: "nearest", behavior: "smooth" });
  }

  async show(row) {
    const [list, moved] = [byId("alerts"), row !== this.chosen];
    this.chosen = row;
    for (const choice of list.querySelectorAll("button")) {
      const current = Number(choice.dataset.key) === row;
      choice.setAttribute("aria-current", current);
      const top = choice.offsetTop - list.scrollTop;
      if (current && moved && (top < 0 || top + choice.offsetHeight > list.clientHeight)) {
        list.scrollTop = choice.offsetTop - (list.clientHeight - choice.offsetHeight) / 2;
      }
    }
    const closeUp = await this.load(row);
    if (!closeUp || row !== this.chosen || JSON.stringify(closeUp) === JSON.stringify(this.closeUp)) return;
    this.closeUp = closeUp;
    this.redraw();
  }

  redraw() {
    if (this.closeUp) drawCloseUp(this.closeUp, this.story);
  }
}
