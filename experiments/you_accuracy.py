"""You et al., Fig. 11: accuracy of digital AirComp, of one device at a time, and of analog AirComp.

As in the paper, digital links are error tables. They are measured first, as in you_users.
Trains the MLP on mnist5k for 30 rounds. The paper's tasks are --dataset=mnist, and --dataset=cifar10 with
--model=shufflenet, for --rounds=100.
"""

from pathlib import Path
from typing import Any

from absl import flags as absl

import aircomp_jax as air
from aircomp_jax.cli._lists import parse_list
from aircomp_jax.report._plotting import figure
from aircomp_jax.report.sweep_folder import record_sweep
from experiments import you_users
from experiments.binary import main
from experiments.legends import own_legend_below
from experiments.sweep_figure import limit_flags, limits
from experiments.training_figure import (
    Rows,
    draw_curves,
    draw_level,
    open_figure,
    settled,
    train_curves,
    training_flags,
    where,
)

NAME = "you_accuracy"
IDEAL = "No errors"


def more_flags(**own: Any) -> None:
    training_flags(**own)
    limit_flags(you_users.MAX_BLOCKS, **own)
    absl.DEFINE_string(
        "payload", "weights", "What devices send: weights, as in the paper, or updates.", **own
    )
    absl.DEFINE_string("snr_db", "0:16:2", "Total SNRs of the digital links.", **own)
    absl.DEFINE_string("analog_snr_db", "0:16:8", "Total SNRs of the analog links.", **own)


def digital_curves(flags: absl.FlagValues, folder: Path) -> dict[str, dict[str, Any]]:
    panel = you_users.panels(flags.quick)[0]
    options = limits(flags, you_users.MAX_BLOCKS)
    points = record_sweep(folder, panel.links, panel.snr_db, target_error_rate=0.0, plot=None, **options)
    table, snr_db = folder / "results.csv", [2, 8] if flags.quick else parse_list("snr_db", flags.snr_db)
    return {
        f"Digital, {users} at once": {
            "links": air.Link(air.Table(users=users, table=table)),
            "snr_db": snr_db,
        }
        for users in sorted({point.curve.users for point in points})
    }


def analog_curve(flags: absl.FlagValues, precoding: str) -> dict[str, Any]:
    """The revision's analog links: white noise, and the best of 16 repeats."""
    scheme = air.Analog(users=4, precoding=precoding, repeats=16, decoder="genie")
    link = air.Link(scheme, air.Channel("aligned", cfo_hz=350.0), csi="perfect")
    return {"links": link, "snr_db": parse_list("analog_snr_db", flags.analog_snr_db)}


def run(flags: absl.FlagValues) -> None:
    with open_figure(flags, NAME) as folder:
        curves = digital_curves(flags, folder / "rates")
        crowded = list(curves)[-1]
        if not flags.quick:
            curves["Analog-Aligned-CFO"] = analog_curve(flags, "none")
            curves["Analog-Random-CFO"] = analog_curve(flags, "random")
            curves[IDEAL] = {"links": air.Link(air.Ideal(users=4)), "payload": "updates"}
        found = train_curves(flags, folder, curves, selected=4, partition="mixed", payload=flags.payload)
        with figure(folder / "figure.png", 1, 2, panel_inches=(3.5, 3.6)) as (left, right):
            draw(left, right, found, crowded)


def draw(left: Any, right: Any, found: dict[str, Rows], crowded: str) -> None:
    draw_curves(left, {label: settled(rows) for label, rows in found.items() if label != IDEAL}, x="snr_db")
    if IDEAL in found:
        draw_level(left, found[IDEAL], IDEAL)
    levels = sorted({row["snr_db"] for row in found[crowded]})
    # Every other level from the top. Further down the curves only cross one another.
    draw_curves(right, {f"{level:g} dB": where(found[crowded], snr_db=level) for level in levels[::-2][:3]})
    left.set(title="(a) Mean of the last ten evaluations", ylim=(0, 1))
    right.set_title(f"(b) {crowded}")
    own_legend_below(left)
    own_legend_below(right, 3)


if __name__ == "__main__":
    main(NAME, run, more_flags)
