// Starts a report: unpacks the chart library and the data that the file holds, then draws.

function unpack(id) {
  const bytes = Uint8Array.from(atob(byId(id).textContent), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
}

async function startReport() {
  const [library, story] = await Promise.all([unpack("library"), unpack("story").then(JSON.parse)]);
  document.head.append(element("script", "", library)); // the page's policy knows it by its hash
  byId("loading").hidden = true;
  setText(byId("written"), readableTime(byId("written").textContent));
  setText(byId("zone"), `Times that came with a zone are shown in ${ZONE}.`);
  if (!story) return;
  const load = async (row) => story.closeUps.find((closeUp) => closeUp.row === row);
  const [first, last] = story.alarms?.[0]?.rows ?? [];
  const ofWorstAlarm = story.closeUps.filter(({ row }) => row >= first && row <= last);
  const among = ofWorstAlarm.length ? ofWorstAlarm : story.closeUps;
  const worst = among.reduce((a, b) => (b.score > a.score ? b : a), among[0])?.row;
  const kept = story.votes ? "the highest votes" : "the worst, and the peaks of incidents";
  const leftOut = `${counted(story.alerts.length, "outlier")} in full: ${kept}. The other ${formatNumber(story.alertsLeftOut)} are only counted.`;
  if (story.alarms?.length) showAlarms(story);
  await (story.votes ? showScan(story, load, worst, leftOut) : new StreamPictures(load).update(story, worst, leftOut));
}

// They come worst first.
function showAlarms({ alarms, alarmCount, channels }) {
  const pictures = new AlarmPictures();
  byId("alarm-section").hidden = false;
  byId("alarm-list").hidden = alarmCount < 2;
  const some = alarms.length < alarmCount ? `The worst ${alarms.length} of ` : "";
  setText(byId("alarms-title"), `${some}${counted(alarmCount, "alarm")}, worst first`);
  const entry = (alarm) => {
    const choice = button("", () => {
      show(alarm);
      byId("alarm-section").scrollIntoView({ block: "nearest" });
    });
    return alarmEntry(choice, alarm, false);
  };
  const show = (alarm) => {
    const rank = alarmCount < 2 ? "the only one" : alarm === alarms[0] ? `the worst of ${alarmCount}` : "";
    setText(byId("alarm-name"), [`Alarm ${alarm.id}`, rank].filter(Boolean).join(", "));
    byId("all-alarms").querySelectorAll("button").forEach((choice, i) => (choice.ariaCurrent = alarms[i] === alarm));
    pictures.update(alarm, channels.axisName);
  };
  byId("all-alarms").append(...alarms.map(entry));
  offerMore(byId("all-alarms"), byId("more-alarms"), FINDINGS_AT_FIRST);
  show(alarms[0]);
}

startReport().then(() => document.body.setAttribute("aria-busy", false));
