"""Simulated batches, whose lengths and levels differ as real ones' do."""

import numpy as np

TAGS = ["inlet", "exhaust", "spray", "sprayed", "drum", "air"]


def coating(rng, fault=None):
    """Heating, spraying and cooling, each of its own length."""
    lengths = [int(usual * np.exp(spread * rng.normal())) for usual, spread in ((12, 0.25), (45, 0.08), (12, 0.25))]
    lengths[1] *= 3 if fault == "slow" else 1
    phase = np.repeat([0, 1, 2], lengths)
    inlet, noise = [22 + 2 * rng.normal()], rng.standard_normal((4, len(phase)))
    for target in np.array([60, 70, 25])[phase[1:]] + 0.7 * rng.normal():
        inlet.append(inlet[-1] + 0.3 * (target - inlet[-1]))
    spray = (phase == 1) * (100 + 2 * rng.normal() + noise[0])
    exhaust = 0.7 * np.array(inlet) - 0.08 * spray + 0.3 * noise[1]
    exhaust[lengths[0] + 15 :] += 8 * (fault == "hot")
    drum, air = np.array([2, 8, 2])[phase], 500 + 10 * rng.normal() + 5 * noise[2]
    rows = np.c_[inlet + 0.2 * noise[3], exhaust, spray, np.cumsum(spray) / 100, drum, air]
    return {"short": rows[: len(rows) // 2], "backwards": rows[::-1]}.get(fault, rows)


def fermentation(rng, fault=None, rows=60, width=120):
    """Spectra in which a sugar gives way to a product, at a pace of the batch's own."""
    age = np.linspace(0, 1, int(rows * np.exp(0.1 * rng.normal()))) ** np.exp(0.1 * rng.normal())
    axis, grown = np.linspace(0, 1, width), (1 + 0.03 * rng.normal()) / (1 + np.exp(-10 * (age - 0.5)))
    amounts = np.c_[1 + 0.03 * rng.normal() - 0.9 * grown, grown, grown * age, 0.06 * (fault == "impure") * (age > 0.5)]
    bands = np.exp(-0.5 * ((axis - np.array([[0.2], [0.45], [0.85], [0.65]])) / [[0.04], [0.05], [0.03], [0.015]]) ** 2)
    return amounts @ bands + 0.02 * rng.normal() + 0.003 * rng.standard_normal((len(age), width))


def write(path, batches, header=True):
    """`batches` maps names to coatings."""
    with path.open("a") as file:
        file.write(",".join(["lot", *TAGS]) + "\n" if header else "")
        for name, rows in batches.items():
            file.writelines(",".join([name, *(f"{value:.3f}" for value in row)]) + "\n" for row in rows)
