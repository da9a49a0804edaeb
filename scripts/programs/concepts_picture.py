"""Remake docs/concepts.png from what a watcher says of a simulated pump."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

import rpstream

BLUE, ORANGE, RED, INK = "#0072b2", "#e69f00", "#d55e00", "#1c2530"
ROWS, SHOWN_FROM, SPIKE, CLOGS, CLEANED = 5200, 3900, 4330, 4650, 4930

rng, at = np.random.default_rng(0), np.arange(ROWS)
load = np.where(at % 1000 // 100 == 1, 0.55, 1 + 0.06 * np.sin(at / 23) + 0.04 * np.sin(at / 71))
rows = np.outer(load, [30, 4, 12, 60, 8]) + rng.normal(0, [0.15, 0.02, 0.06, 0.3, 0.04], (ROWS, 5))
rows[SPIKE, 0] += 4
rows[CLOGS:CLEANED, 0] -= np.linspace(0, 5, CLEANED - CLOGS)
watcher = rpstream.Watcher()
events = [event for event in watcher.update(rows) if event["row"] >= SHOWN_FROM]
verdicts, at, flow = watcher.verdicts[SHOWN_FROM:], at[SHOWN_FROM:], rows[SHOWN_FROM:, 0]
expected, band = verdicts.expected[:, 0], verdicts.tolerance[:, 0]

figure, (chart, strips) = pyplot.subplots(2, figsize=(10, 4.6), sharex=True, height_ratios=[3, 1], layout="constrained")
chart.fill_between(at, expected - band, expected + band, color=BLUE, alpha=0.25, linewidth=0, label="usual band")
chart.plot(at, expected, color=BLUE, linewidth=1, label="expected value")
chart.plot(at, flow, color=INK, linewidth=0.7, label="reading, one a row")
chart.plot(at[verdicts.outliers], flow[verdicts.outliers], "o", color=RED, markersize=3.5, label="outlier")
chart.legend(loc="lower center", frameon=False, ncols=2)
chart.set(ylabel="Flow", ylim=(14, 36))
for text, row, height in ("idling", 4150, 20), ("a spike", SPIKE, 34), ("a strainer clogs, and is cleaned", 4800, 34):
    chart.text(row, height, text, ha="center", color="dimgray")

regimes = np.array(verdicts.regimes)
for run in np.split(np.arange(len(at)), np.flatnonzero(np.diff(regimes)) + 1):
    strips.barh(2, len(run), left=at[run[0]], height=0.7, color=BLUE, alpha=0.15 if regimes[run[0]] == 1 else 0.4)
    strips.text(at[run].mean(), 2, regimes[run[0]] if len(run) > 20 else "", ha="center", va="center")
for event in events:
    if event.get("state") == "closed":
        strips.barh(1, event["last_row"] - event["first_row"], left=event["first_row"], height=0.7, color=RED)
    elif event.get("state") == "cleared":
        strips.barh(0, event["row"] - event["first_row"], left=event["first_row"], height=0.7, color=ORANGE)
    elif event.get("state") in ("raised", "escalated"):
        strips.plot(event["row"], 0, "v", color=INK)
        strips.text(event["row"] + 12, 0, "page", va="center")
strips.set(xlabel="Row", xlim=(at[0], at[-1]), yticks=[0, 1, 2], yticklabels=["Alarm", "Incident", "Regime"])
for axes in chart, strips:
    axes.spines[["top", "right"]].set_visible(False)
figure.savefig(target := Path(__file__).parents[2] / "docs/concepts.png", dpi=100)
print(target)
