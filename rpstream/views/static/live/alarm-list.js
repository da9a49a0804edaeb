// The live page's lists of standing and past alarms, of all streams or of one.

const ALARMS_AT_FIRST = 5;
const MORE_ALARMS = 50;

class AlarmList {
  constructor(refresh) {
    this.clear();
    for (const kind of ["standing", "past"]) {
      byId(`more-${kind}`).onclick = () => {
        this.focusAt = [kind, this.most[kind]];
        this.most[kind] += MORE_ALARMS;
        refresh();
      };
    }
    byId("past-order").onchange = refresh;
  }

  clear() {
    this.most = { standing: ALARMS_AT_FIRST, past: ALARMS_AT_FIRST };
    byId("alarm-list").hidden = true;
  }

  get query() {
    return { ...this.most, order: byId("past-order").value };
  }

  update(alarms, withStream, now) {
    byId("alarm-list").hidden = !alarms.standing.count && !alarms.past.count;
    keepingFocus(() => {
      for (const [kind, { count, shown }] of Object.entries(alarms)) {
        byId(`${kind}-alarms`).hidden = !count;
        setText(byId(`${kind}-title`), counted(count, `${kind} alarm`));
        const timed = shown.map((alarm) => ({ ...alarm, end: alarm.end ?? now }));
        const link = ({ id }) => Object.assign(element("a"), { href: `${ROOT}alarms/${id}` });
        const entry = (alarm) => alarmEntry(link(alarm), alarm, withStream);
        setItems(byId(kind), timed, entry, ({ id }) => id);
        const more = byId(`more-${kind}`);
        more.hidden = count <= this.most[kind];
        setText(more, `Show ${Math.min(count - shown.length, MORE_ALARMS)} more`);
      }
    });
    const [kind, place] = this.focusAt ?? [];
    if (kind) byId(kind).children[place]?.firstChild.focus({ preventScroll: true });
    this.focusAt = null;
  }
}
