// One stream's pictures, for the report and the live page alike.

class StreamPictures {
  constructor(loadCloseUp) {
    this.alerts = new Alerts(loadCloseUp, () => drawScores(byId("scores"), this.story, this.view()));
    this.range = null;
    byId("zoom-out").addEventListener("click", () => this.zoom(null));
    onWidthChange(() => {
      if (!byId("scores").offsetParent) return;
      this.drawTimeline();
      this.alerts.redraw();
      drawSight(this.story);
    });
  }

  async update(story, suggested, leftOutWords) {
    this.story = story;
    byId("scores-section").hidden = false;
    byId("maps-section").hidden = !story.timeline.peaks.some(Boolean);
    const { width } = story.timeline;
    setText(byId("thinning"), width > 1 ? `Each point is the highest of ${counted(width, "row")}.` : "");
    showFindings(story, this.alerts);
    const closeUpShown = this.alerts.update(story, suggested, leftOutWords);
    byId("regimes-hint").hidden = !regimesShown(story).length;
    this.drawTimeline();
    drawSight(story);
    await closeUpShown;
  }

  // For the live page, as it turns to another stream.
  clear() {
    Object.assign(this.alerts, { chosen: null, pinned: false, closeUp: null });
    this.range = null;
    for (const name of ["findings", "scores", "alerts", "sight", "maps"]) byId(`${name}-section`).hidden = true;
  }

  zoom(range) {
    this.range = range;
    this.drawTimeline();
  }

  view() {
    const { start, end } = this.story.timeline;
    const [left, right] = this.range ?? [start, end];
    const handlers = {
      plotly_click: ({ points }) => this.alerts.chooseNear(points[0].x, (right - left) / 80),
      ...zoomHandlers((range) => this.zoom(range)),
    };
    return { range: this.range && [...this.range], chosen: this.alerts.chosen, handlers };
  }

  drawTimeline() {
    byId("zoom-out").hidden = !this.range;
    drawScores(byId("scores"), this.story, this.view());
    if (byId("maps-section").hidden) return;
    drawHeat(byId("residual-map"), this.story, this.view(), "residuals");
    drawHeat(byId("drift-map"), this.story, this.view(), "drift");
  }
}
