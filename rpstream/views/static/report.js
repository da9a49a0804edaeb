// Starts a report: unpacks the chart library and the data that the file holds, then draws.

function unpack(id) {
  const bytes = Uint8Array.from(atob(byId(id).textContent), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
}

async function startReport() {
  const [library, story] = await Promise.all([unpack("library"), unpack("story").then(JSON.parse)]);
  document.head.append(element("script", "", library)); // the page's policy knows it by its hash
  byId("loading").hidden = true;
  if (!story) return;
  const load = async (row) => story.closeUps.find((closeUp) => closeUp.row === row);
  const worst = story.closeUps.reduce((a, b) => (b.score > a.score ? b : a), story.closeUps[0])?.row;
  const kept = story.votes ? "the highest votes" : "the worst, and the peaks of incidents";
  const leftOut = `${counted(story.alerts.length, "alert")} in full: ${kept}. The other ${formatNumber(story.alertsLeftOut)} are only counted.`;
  await (story.votes ? showScan(story, load, worst, leftOut) : new StreamPictures(load).update(story, worst, leftOut));
}

startReport().then(() => document.body.setAttribute("aria-busy", false));
