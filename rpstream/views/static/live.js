// Runs the live page: asks the daemon for whatever is on show, again and again, and says so when it does not answer.

const REFRESH_MILLISECONDS = 1000;
const PATIENCE_MILLISECONDS = 10000;

const board = new Board();
const pictures = new StreamPictures((row) => ask("alert", { name: openStream(), row }).catch(() => null));
let library = null;
let lastHeard = new Date();
let drawnUpTo = null;
let turn = 0; // an answer to an earlier turn is about a page that the reader has left

function openStream() {
  return new URLSearchParams(location.hash.slice(1)).get("stream");
}

async function ask(what, query = {}) {
  const address = new URL(`page/${what}?${new URLSearchParams(query)}`, location.origin + location.pathname);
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
    document.head.append(Object.assign(element("script"), { src: "page/plotly.js", onload, onerror }));
  });
  return library;
}

function warn(text, stale) {
  byId("banner").hidden = !text;
  setText(byId("banner"), text);
  document.body.classList.toggle("stale", stale);
}

async function showStream(name, { state, sentences, story }) {
  const [headline, about, interruption] = sentences ?? ["There is no such stream.", ""];
  document.title = `${name} · rpstream`;
  byId("stream-state").className = state ? `badge ${state}` : "";
  setText(byId("stream-state"), [STATES[state], interruption].filter(Boolean).join(": "));
  setText(byId("stream-headline"), headline);
  setText(byId("stream-about"), state && !story ? `${about} The pictures begin with its next row.` : about);
  if (!story) return pictures.clear();
  const upTo = JSON.stringify([story.timeline.start, story.timeline.end, story.findings, story.standings]);
  if (upTo === drawnUpTo || document.querySelector(".dragcover")) return; // plotly's, while the reader drags to zoom
  drawnUpTo = upTo;
  story.alerts.reverse();
  const latest = story.alerts[0]?.row;
  const incident = story.findings.find(({ first, last }) => first <= latest && latest <= last);
  const suggested = story.alerts.some(({ row }) => row === incident?.peak) ? incident.peak : latest;
  await pictures.update(
    story,
    suggested,
    "The latest alerts, and the peaks of the latest incidents. The journal has them all.",
  );
}

async function refresh() {
  const [mine, name] = [++turn, openStream()];
  const asking = name === null ? [ask("streams")] : [ask("stream", { name }), loadLibrary()];
  const [answer] = await Promise.all(asking).catch(() => []);
  if (mine !== turn) return;
  try {
    if (!answer)
      return warn(`The daemon is not answering. This is how things stood at ${lastHeard.toLocaleString()}.`, true);
    lastHeard = new Date();
    warn(answer.trouble ? `The daemon is in trouble: ${answer.trouble}.` : "", false);
    await (name === null ? board.update(answer) : showStream(name, answer));
  } finally {
    document.body.setAttribute("aria-busy", false);
    setTimeout(() => mine === turn && refresh(), REFRESH_MILLISECONDS);
  }
}

function route() {
  const name = openStream();
  byId("board").hidden = name !== null;
  byId("stream").hidden = name === null;
  setText(byId("stream-name"), name ?? "");
  for (const id of ["stream-state", "stream-headline", "stream-about"]) setText(byId(id), "");
  pictures.clear();
  drawnUpTo = null;
  scrollTo(0, 0);
  refresh();
}

addEventListener("hashchange", route);
route();
