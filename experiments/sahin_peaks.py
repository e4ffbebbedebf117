"""Şahin, Everette and Hoque, Figs. 3 and 4: envelopes and PMEPR of OBDA and of PPM votes.

The votes are the signs of the paper's CNN's first gradients on the bundled MNIST digits, and for contrast
tossed coins. Leaves envelopes.csv, pmepr.csv and figure.png in the work folder.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import flags as absl
from jax.flatten_util import ravel_pytree

from aircomp_jax import Link
from aircomp_jax._io.progress import format_table
from aircomp_jax.fl.classifier import Classifier
from aircomp_jax.fl.data._examples import Examples
from aircomp_jax.fl.data.datasets import load_dataset
from aircomp_jax.link.peaks import data_waveforms, frame_pmepr_db
from aircomp_jax.modem.pmepr import OVERSAMPLING, ccdf, envelope
from aircomp_jax.report._plotting import figure, line_style
from aircomp_jax.report._tables import write_csv
from aircomp_jax.report._workdir import open_workdir
from aircomp_jax.schemes.obda import Obda
from aircomp_jax.schemes.ppm_vote import PpmVote
from experiments.binary import OUTPUTS, main
from experiments.resuming import kept

NAME = "sahin_peaks"
BATCH_SIZE = 64
LEVELS_DB = np.arange(0, 321) / 10
SHOWN_US = 6.0
SCHEMES = {
    "OBDA": Obda(users=1, precoding="none"),
    "OBDA, inversion": Obda(users=1),
    **{f"PPM, pulse {size}": PpmVote(users=1, pulse_size=size) for size in (1, 3, 8, 13)},
}
QUICK_SCHEMES = ("OBDA", "PPM, pulse 1", "PPM, pulse 13")


def run(flags: absl.FlagValues) -> None:
    devices = 1 if flags.quick else 10
    settings = {"seed": flags.seed, "devices": devices}
    with open_workdir(
        flags.workdir, NAME, settings, outputs=(*OUTPUTS, "envelopes.csv", "pmepr.csv")
    ) as folder:
        model_key, air_key = jax.random.split(jax.random.key(flags.seed))
        gradients = first_gradients(model_key, devices)
        # A zero is sent as a tossed coin.
        sources = {"gradients": gradients, "coins": 0 * gradients}
        peaks, envelopes = {}, {}
        for label in QUICK_SCHEMES if flags.quick else SCHEMES:
            for source, values in sources.items():
                arguments = Link(SCHEMES[label]), air_key, values
                peaks[label, source], power = kept(folder.path, f"{label} {source}", measure, *arguments)
                envelopes.setdefault(label, power)
        save(folder.path, peaks, envelopes)
    rows = [
        [*curve, *(f"{db:.1f}" for db in np.nanquantile(found, (0.5, 0.99, 1)))]
        for curve, found in peaks.items()
    ]
    print(format_table(["scheme", "votes", "median PMEPR (dB)", "99%", "largest"], rows))


def first_gradients(key: jax.Array, devices: int) -> jax.Array:
    """[devices, 123,090]: each device's gradient of the untrained CNN."""
    dataset, (model_key, batch_key) = load_dataset(), jax.random.split(key)
    model = Classifier.for_dataset("cnn", dataset)
    chosen = np.asarray(jax.random.choice(batch_key, len(dataset.train.labels), (devices, BATCH_SIZE), False))

    def gradient(batch: Examples) -> jax.Array:
        return ravel_pytree(jax.grad(model.loss, has_aux=True)(*model.init(model_key), batch)[0])[0]

    batches = Examples(dataset.train.inputs[chosen], dataset.train.labels[chosen])
    return jax.jit(lambda batches: jax.lax.map(gradient, batches))(batches)


@jax.jit
def measure(link: Link, key: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Every symbol's PMEPR in dB, and the envelope of the worst symbol over the nominal mean power."""
    scheme: Any = link.scheme
    vote_key, air_key = jax.random.split(key)
    votes = scheme.source.encode(vote_key, link.packing(values.shape[1]).pack(values))
    frames = votes.reshape(-1, 1, *votes.shape[2:4])
    keys = jax.random.split(air_key, len(frames))
    peaks = jax.lax.map(lambda each: frame_pmepr_db(link, *each)[0], (keys, frames))
    frame, symbol = divmod(jnp.nanargmax(peaks), peaks.shape[1])
    power = envelope(data_waveforms(link, keys[frame], frames[frame]), scheme.ofdm)[0, symbol]
    return peaks, power * scheme.fft_size / scheme.subcarriers


def save(folder: Path, peaks: dict[tuple[str, str], np.ndarray], envelopes: dict[str, np.ndarray]) -> None:
    ofdm = SCHEMES["OBDA"].ofdm
    times_us = np.arange(OVERSAMPLING * ofdm.fft_size) / (OVERSAMPLING * ofdm.sample_rate_hz) * 1e6
    shares = {curve: np.asarray(ccdf(found, LEVELS_DB)) for curve, found in peaks.items()}
    tables = {
        "envelopes.csv": (
            ("scheme", "time_us", "power"),
            [
                (label, *point)
                for label in envelopes
                for point in zip(times_us, envelopes[label], strict=True)
            ],
        ),
        "pmepr.csv": (
            ("scheme", "votes", "pmepr_db", "ccdf"),
            [(*curve, *point) for curve in shares for point in zip(LEVELS_DB, shares[curve], strict=True)],
        ),
    }
    for name, (columns, rows) in tables.items():
        write_csv(folder / name, columns, (dict(zip(columns, row, strict=True)) for row in rows))
    with figure(folder / "figure.png", 1, 3) as (obda, ppm, distribution):
        for index, label in enumerate(envelopes):
            style = line_style(index) | {"marker": None}
            if label == "OBDA" or label.startswith("PPM"):
                (obda if label == "OBDA" else ppm).plot(
                    times_us, np.sqrt(envelopes[label]), **style, linewidth=0.7
                )
            for source, dashes in (("gradients", "-"), ("coins", ":")):
                share = np.maximum(shares[label, source], 1e-9)
                named = {"linestyle": dashes, "label": label if source == "gradients" else None}
                distribution.semilogy(LEVELS_DB, share, **style | named)
        obda.set(title="(a) OBDA, worst symbol", xlabel="Time (µs)", ylabel="Envelope over its RMS")
        ppm.set(title="(b) PPM, start of a symbol", xlabel="Time (µs)", xlim=(0, SHOWN_US))
        distribution.set(title="(c) Gradients' signs; dotted: coins", xlabel="PMEPR (dB)", ylabel="CCDF")
        distribution.set_ylim(1e-3, 1.2)
        distribution.figure.legend(loc="outside lower center", ncols=len(envelopes))


if __name__ == "__main__":
    main(NAME, run)
