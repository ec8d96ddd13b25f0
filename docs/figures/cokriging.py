"""Draw docs/cokriging.png, from the first example of docs/cokriging.md."""

import re
from typing import Any

import tfield_jax as tj
from docs.figures import MANUAL
from tfield_jax.drawing.style import BLUE, MUTED, ORANGE, new_figure, shared_legend


def main() -> None:
    page, made = MANUAL / "cokriging.md", dict[str, Any]()
    exec(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)[0], made)
    km, salt, sampled = made["km"], made["salt"], made["sampled"]
    figure, (probe, *others) = new_figure(1, 3, panel=(3.7, 3.2))
    probe.scatter(km, made["probe"], s=9, color=MUTED)
    probe.set(title="The cheap output", xlabel="km", ylabel="probe")
    predictions = {
        "Salt alone": tj.krige(km[sampled], salt[sampled]).predict(km),
        "Salt, co-kriged": made["prediction"]["salt"],
    }
    for axes, (title, prediction) in zip(others, predictions.items(), strict=True):
        axes.fill_between(km, *prediction.interval(), color=BLUE, alpha=0.25, lw=0)
        axes.plot(km, prediction.median, color=BLUE, label="median and 95% interval")
        axes.scatter(km[sampled], salt[sampled], s=18, color=ORANGE, zorder=3, label="measured")
        axes.scatter(km[~sampled], salt[~sampled], s=6, color=MUTED, zorder=3, label="not measured")
        axes.set(title=title, xlabel="km", ylabel="salt", ylim=(0, 4.5))
    shared_legend(figure, others)
    figure.savefig(page.with_suffix(".png"), dpi=110)
