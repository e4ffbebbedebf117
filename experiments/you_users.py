"""You et al., Fig. 10(a): SUM error rates for two to four devices, with estimated channels.

(a) LDPC-JD, with one device for comparison.
(b), (c) The BLER of LDPC-JD against that of Conv-RSJD, which is slow: on 20% and 5% of the blocks.
The paper measured on radios. `testbed` is a model of them, whose delay profile is our choice.
"""

import functools

from aircomp_jax import Link
from aircomp_jax.report.sweep_plot import draw_sweep
from aircomp_jax.schemes.conv import Conv
from aircomp_jax.schemes.interface import Scheme
from aircomp_jax.schemes.ldpc import Ldpc
from experiments.sweep_figure import Panel, main

MAX_BLOCKS = 36_000


def link(scheme: Scheme) -> Link:
    return Link(scheme, "testbed", csi="estimated")


def against_conv(users: int, snr_db: range, share: float) -> Panel:
    schemes = {"LDPC-JD": Ldpc(users=users), "Conv-RSJD": Conv(users=users, decoder="reduced")}
    draw = functools.partial(draw_sweep, quantity="block_error_rate")
    return Panel({name: link(scheme) for name, scheme in schemes.items()}, snr_db, draw, share=share)


def panels(quick: bool) -> list[Panel]:
    if quick:
        return [Panel([link(Ldpc(users=2))], (2, 4, 8))]
    return [
        Panel([link(Ldpc(users=users)) for users in (1, 2, 3, 4)], range(17), target_error_rate=1e-3),
        against_conv(2, range(2, 9, 2), share=0.2),
        against_conv(3, range(4, 11, 2), share=0.05),
    ]


if __name__ == "__main__":
    main("you_users", panels, MAX_BLOCKS)
