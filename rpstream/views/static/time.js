// Times, all in the browser's zone, which is named. One that came with no zone is shown as it was written.

const ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone ?? "UTC";
const NO_ZONE = "source's clock";
const SPANS = { day: 86400, hour: 3600, minute: 60, second: 1 };
const TICK_SECONDS = [1, 2, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 7200, 10800, 21600, 43200].concat(
  [1, 2, 7, 14, 28, 91, 364].map((days) => days * SPANS.day),
);
const ZONE_NAMES = new Intl.DateTimeFormat("en-GB", { timeZoneName: "short" });

function zoneOffset(seconds, zoned) {
  return zoned ? -60 * new Date(1000 * seconds).getTimezoneOffset() : 0;
}

function zoneName(seconds, zoned) {
  if (!zoned) return `(${NO_ZONE})`;
  return ZONE_NAMES.formatToParts(1000 * seconds).find(({ type }) => type === "timeZoneName").value;
}

// As 2026-03-01 14:05:09.
function wallClock(seconds, zoned = true) {
  return new Date(1000 * (seconds + zoneOffset(seconds, zoned))).toISOString().slice(0, 19).replace("T", " ");
}

function formatTime(seconds, zoned = true) {
  return `${wallClock(seconds, zoned)} ${zoneName(seconds, zoned)}`;
}

// In its two largest units.
function formatDuration(seconds) {
  const units = Object.entries(SPANS);
  const first = units.findIndex(([, length]) => seconds >= length);
  if (first < 0) return "under a second";
  const counts = units.map(([, length], i) => Math.floor((i > first ? seconds % units[i - 1][1] : seconds) / length));
  const shown = [first, first + 1].filter((i) => counts[i] && (i === first || counts[first] < 10));
  return shown.map((i) => counted(counts[i], units[i][0])).join(" ");
}

// Both rewrite epoch seconds, or an ISO 8601 time inside a text, and leave any other alone.
function readableTime(text) {
  if (/^[1-3]\d{9}(\.\d+)?$/.test(text)) return formatTime(Number(text));
  return text.replace(/(\d{4}-\d\d-\d\d)[T ](\d\d:[\d:.]+)(Z|[+-]\d\d:\d\d)?/, (_, day, clock, zone) => {
    const seconds = zone && Date.parse(`${day}T${clock}${zone}`) / 1000;
    return seconds ? formatTime(seconds) : `${day} ${clock}`;
  });
}

function clockTime(text) {
  return readableTime(text).replace(/\d{4}-\d\d-\d\d (\d\d:[\d:]+)(\.\d+)?/, "$1");
}

// For an axis in seconds since 1970: round times on the wall's clock, with the date under the first of each day.
function timeTicks([left, right], zoned, most) {
  const step = TICK_SECONDS.find((step) => (right - left) / step <= most) ?? (right - left) / most;
  const ahead = zoneOffset(left, zoned);
  const tickvals = [];
  for (let wall = Math.ceil((left + ahead) / step) * step; wall - ahead <= right; wall += step) {
    tickvals.push(wall - (step > SPANS.hour ? zoneOffset(wall - ahead, zoned) : ahead));
  }
  const told = tickvals.map((seconds) => wallClock(seconds, zoned).split(" "));
  const ticktext = told.map(([day, clock], i) => {
    if (step >= SPANS.day) return day;
    return clock.slice(0, step < SPANS.minute ? 8 : 5) + (day === told[i - 1]?.[0] ? "" : `<br>${day}`);
  });
  return { tickvals, ticktext, tickangle: 0, ticks: "outside" };
}
