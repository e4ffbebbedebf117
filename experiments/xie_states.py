"""Xie et al., Fig. 2: the states that a decoder weighs for each binary digit, against the devices.

These are counts. `python -m experiments.benchmark` times the two decoders.
"""

from absl import flags as absl

from aircomp_jax.report._plotting import figure, line_style
from aircomp_jax.report._tables import write_csv
from aircomp_jax.report._workdir import open_workdir
from aircomp_jax.schemes.lattice import Lattice
from experiments.binary import OUTPUTS, main

NAME = "xie_states"
USERS = range(1, 8)


def run(flags: absl.FlagValues) -> None:
    rows = [{"users": users, "joint": 2**users, "lattice": Lattice(users=users).q} for users in USERS]
    with open_workdir(flags.workdir, NAME, {"seed": flags.seed}, outputs=OUTPUTS, resumes=False) as folder:
        write_csv(folder.path / "results.csv", list(rows[0]), rows)
        with figure(folder.path / "figure.png") as axes:
            for index, (column, label) in enumerate(
                {"joint": "Joint, $2^K$", "lattice": "Lattice, $q$"}.items()
            ):
                axes.plot(USERS, [row[column] for row in rows], label=label, **line_style(index))
            axes.set(xlabel="Devices, $K$", ylabel="States")
            axes.legend()


if __name__ == "__main__":
    main(NAME, run)
