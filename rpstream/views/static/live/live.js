// Runs the live page: asks the daemon for whatever is on show, again and again, and says so when it does not answer.

const REFRESH_MILLISECONDS = 1000;
const PATIENCE_MILLISECONDS = 10000;
const OPEN_ALARM = location.pathname.match(/\/alarms\/(\d+)$/)?.[1] ?? null;
const ROOT = OPEN_ALARM ? "../" : "./";

const board = new Board();
const pictures = new StreamPictures((row) => ask("alert", { name: openStream(), row }).catch(() => null));
const [alarmList, ranking, acting] = [new AlarmList(refresh), new Ranking(refresh), new Acting(refresh)];
const alarmPictures = new AlarmPictures();
let library = null;
let lastHeard = Date.now() / 1000;
let drawnUpTo = null;
let turn = 0; // an answer to an earlier turn is about a page that the reader has left

function openStream() {
  return new URLSearchParams(location.hash.slice(1)).get("stream");
}

// Without any password that the page's own address holds, which `fetch` would refuse.
function addressOf(path) {
  return new URL(ROOT + path, location.origin + location.pathname);
}

async function ask(what, query = {}) {
  const address = addressOf(`page/${what}?${new URLSearchParams(query)}`);
  const response = await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MILLISECONDS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

// The list of streams does without it.
function loadLibrary() {
  library ??= new Promise((onload, fail) => {
    const onerror = (error) => {
      library = null;
      fail(error);
    };
    document.head.append(Object.assign(element("script"), { src: `${ROOT}page/plotly.js`, onload, onerror }));
  });
  return library;
}

function warn(text, stale) {
  byId("banner").hidden = !text;
  setText(byId("banner"), text);
  document.body.classList.toggle("stale", stale);
}

function showBoard(answer) {
  alarmList.update(answer.alarms, true, answer.now);
  board.update(answer);
}

function showAlarm({ alarm, offers, axisName, now }) {
  const title = alarm ? `Alarm ${alarm.id} on ${alarm.stream}` : `There is no alarm ${OPEN_ALARM}`;
  document.title = `${title} · rpstream`;
  setText(byId("alarm-name"), title);
  setItems(byId("alarm-state"), alarm ? [{ state: alarm.state, priority: alarm.priority }] : [], alarmBadge);
  byId("no-alarm").hidden = Boolean(alarm);
  byId("alarm-body").hidden = !alarm;
  if (!alarm) return;
  byId("alarm-stream").href = `${ROOT}#${new URLSearchParams({ stream: alarm.stream })}`;
  setText(byId("alarm-stream"), alarm.stream);
  alarmPictures.update(alarm, axisName, now);
  acting.update(alarm, offers);
}

async function showStream(name, answer) {
  const { state, sentences, story, lastRow, caution } = answer;
  const [headline, about, interruption] = sentences ?? ["There is no such stream.", ""];
  document.title = `${name} · rpstream`;
  byId("stream-state").className = state ? `badge ${state}` : "";
  setText(byId("stream-state"), [STATES[state], interruption].filter(Boolean).join(": "));
  setText(byId("stream-headline"), headline);
  const afresh = !story && "The scores' pictures begin with its next row.";
  setText(byId("stream-about"), state ? [about, `The last row came at ${formatTime(lastRow)}.`, afresh].filter(Boolean).join(" ") : "");
  setText(byId("stream-caution"), caution ?? "");
  alarmList.update(answer.alarms, false, answer.now);
  ranking.update(name, answer.ranking);
  if (!story) return pictures.clear();
  const upTo = JSON.stringify([story.timeline.start, story.timeline.end, story.findings, story.standings]);
  if (upTo === drawnUpTo || isBeingZoomed()) return;
  drawnUpTo = upTo;
  story.alerts.reverse();
  const latest = story.alerts[0]?.row;
  const incident = story.findings.find(({ first, last }) => first <= latest && latest <= last);
  const suggested = story.alerts.some(({ row }) => row === incident?.peak) ? incident.peak : latest;
  await pictures.update(
    story,
    suggested,
    "The latest outliers, and the peaks of the latest incidents. The journal has them all.",
  );
}

// What to wait for, the answer first, and what to do with it.
function presentPage() {
  const name = openStream();
  if (OPEN_ALARM) return [[ask("alarm", { id: OPEN_ALARM }), loadLibrary()], showAlarm];
  if (name === null) return [[ask("streams", alarmList.query)], showBoard];
  const asking = ask("stream", { name, ...alarmList.query, ...ranking.query });
  return [[asking, loadLibrary()], (answer) => showStream(name, answer)];
}

async function refresh() {
  const [mine, [asking, show]] = [++turn, presentPage()];
  const [answer] = await Promise.all(asking).catch(() => []);
  if (mine !== turn) return;
  try {
    if (!answer) {
      board.freeze();
      return warn(`The daemon is not answering. This is how things stood at ${formatTime(lastHeard)}.`, true);
    }
    lastHeard = answer.now;
    const lead = answer.trouble?.startsWith("starting:") ? "The daemon is" : "The daemon is in trouble:";
    warn(answer.trouble ? `${lead} ${answer.trouble}.` : "", false);
    await show(answer);
  } finally {
    document.body.setAttribute("aria-busy", false);
    setTimeout(() => mine === turn && refresh(), REFRESH_MILLISECONDS);
  }
}

function route() {
  const name = OPEN_ALARM ? null : openStream();
  const shown = OPEN_ALARM ? "alarm" : name === null ? "board" : "stream";
  for (const id of ["alarm", "board", "stream"]) byId(id).hidden = id !== shown;
  byId(shown).querySelector("header").after(byId("alarm-list"));
  setText(byId("stream-name"), name ?? "");
  for (const id of ["state", "headline", "about", "caution"]) setText(byId(`stream-${id}`), "");
  for (const part of [pictures, alarmList, ranking]) part.clear();
  drawnUpTo = null;
  scrollTo(0, 0);
  refresh();
}

setText(byId("zone"), `Times are in ${ZONE}.`);
addEventListener("hashchange", route);
route();
