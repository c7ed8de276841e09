"""Measure `tie`'s defaults beside a linear filter, on random stacks and on a screening plate.

`count` stacks of each family are drawn, from `first_seed` on. The plate is read from
$DIFFPHASE_DATA, if it is set.
"""

import os
import sys
from pathlib import Path

import numpy as np
from comparison import percent, report, run
from matplotlib.figure import Figure
from plate_fields import PLATE_OPTIONS, plate_fields, poisson_phase, stain_correlation
from stack_population import FAMILIES, draw
from stack_scores import FAULTS, score, summary

import diffphase as dp

CREDIT = "Data: the JUMP Cell Painting pilot (Chandrasekaran et al.), CC0."
WORST = 5


def family_row(name, scores):
    figures = summary(scores)
    errors = figures["error"], figures["filter_error"], max(one.error for one in scores)
    return name, len(scores), *map(percent, errors), *(f"{figures[fault]:.0%}" for fault in FAULTS)


def worst_rows(scores):
    """The draws with the largest errors, and those that are farthest behind the filter."""
    largest = sorted(scores, key=lambda key: -scores[key].error)
    behind = sorted(scores, key=lambda key: scores[key].filter_error - scores[key].error)
    listed = {*largest[:WORST], *(key for key in behind[:WORST] if scores[key].loses)}
    for family, seed in (key for key in largest if key in listed):
        one = scores[family, seed]
        estimate = "none" if np.isnan(one.estimate) else percent(one.estimate)
        codes = ", ".join(f"`{code}`" for code in dict.fromkeys(one.codes)) or "none"
        errors = percent(one.error), percent(one.filter_error), estimate
        yield f"{family} {seed}", draw(family, seed), *errors, codes


def draw_errors(by_family, path):
    figure = Figure(figsize=(6.4, 5.6), layout="constrained")
    panel = figure.subplots()
    errors = [error for scores in by_family.values() for one in scores for error in one[:2]]
    span = np.geomspace(min(*errors, 0.01) / 1.3, max(*errors, 1) * 1.3)
    panel.plot(span, span, color="0.4", linewidth=0.8)
    panel.fill_between(span, 1.25 * span + 0.02, span[-1], color="0.92", label="diffphase loses")
    for (family, scores), marker in zip(by_family.items(), "os^Dv", strict=True):
        ours, theirs = np.transpose([one[:2] for one in scores])
        (points,) = panel.plot(theirs, ours, marker, markersize=5, label=family)
        warned = np.array([bool(one.codes) for one in scores])
        panel.plot(theirs[warned], ours[warned], marker, ms=5, mfc="white", c=points.get_color())
    panel.set(xscale="log", yscale="log", xlim=span[[0, -1]], ylim=span[[0, -1]], aspect="equal")
    panel.set(xlabel="error of the filter, tuned on the truth", ylabel="error of diffphase")
    panel.set_title("Random stacks; a hollow mark came with a warning")
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    panel.legend(loc="upper left")
    figure.savefig(path, dpi=100)


def draw_plate(fields, path):
    figure = Figure(figsize=(12, 3.5 * len(fields) + 0.3), layout="constrained")
    rows = figure.subplots(len(fields), 3, sharex=True, sharey=True, squeeze=False)
    for panels, (well, (ours, theirs, stain)) in zip(rows, fields.items(), strict=True):
        height, width = 1e6 * PLATE_OPTIONS["pixel_size"] * np.array(stain.shape)
        shown = (
            (ours, f"{well}: diffphase, r = {stain_correlation(ours, stain):.2f}", "phase (rad)"),
            (theirs, f"Poisson filter, r = {stain_correlation(theirs, stain):.2f}", "phase (rad)"),
            (np.sqrt(stain), "RNA stain", "square root of the counts"),
        )
        for panel, (values, title, label) in zip(panels, shown, strict=True):
            low, high = np.percentile(values, [0.5, 99.7])
            image = panel.imshow(values, "gray", vmin=low, vmax=high, extent=(0, width, height, 0))
            figure.colorbar(image, label=label, shrink=0.85)
            panel.set(title=title, xlabel="µm")
    figure.supxlabel(CREDIT, fontsize=8)
    figure.savefig(path, dpi=90, pil_kwargs={"quality": 85})


def plate(data, output, quick):
    fields, part = {}, np.s_[..., :256, :256] if quick else np.s_[...]
    for well, (images, stain) in list(plate_fields(data).items())[: 2 if quick else None]:
        ours = dp.tie(images[part], threads=1, **PLATE_OPTIONS).phase
        fields[well] = ours, poisson_phase(images[part]), stain[part]
    figures = {
        well: [stain_correlation(phase, stain) for phase in phases]
        for well, (*phases, stain) in fields.items()
    }
    ranked = sorted(figures, key=figures.get)
    draw_plate({well: fields[well] for well in (ranked[-1], ranked[0])}, output / "plate.jpg")
    figures["median"] = np.median([*figures.values()], axis=0)
    rows = [(well, *(f"{value:.2f}" for value in pair)) for well, pair in figures.items()]
    report(output / "plate.md", ("correlation with the stain", "diffphase", "the filter"), rows)


def main(output, quick, count, first_seed):
    if count < 1 or first_seed < 0:
        sys.exit("count must be at least 1, and first_seed at least 0")
    seeds = range(first_seed, first_seed + (1 if quick else count))
    scores = {(family, seed): score(draw(family, seed)) for family in FAMILIES for seed in seeds}
    by_family = {family: [scores[family, seed] for seed in seeds] for family in FAMILIES}
    header = ("family", "draws", "median error", "the filter's", "largest error")
    header += ("loses", "silent", "misjudged", "false alarms")
    groups = by_family | {"all": [*scores.values()]}
    report(output / "population.md", header, map(family_row, groups, groups.values()))
    header = ("worst draws", "case", "error", "the filter's", "estimate", "warnings")
    report(output / "population-worst.md", header, worst_rows(scores))
    draw_errors(by_family, output / "population.png")
    if data := os.environ.get("DIFFPHASE_DATA"):
        plate(Path(data), output, quick)
    else:
        print("The plate is skipped: DIFFPHASE_DATA is not set.")


if __name__ == "__main__":
    run(main, __doc__, count=30, first_seed=0)
