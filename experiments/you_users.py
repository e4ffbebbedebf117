"""You et al., Fig. 10(a): SUM error rates for two to four devices, with estimated channels.

(a) LDPC-JD, with one device for comparison.
(b) to (d) LDPC-JD against Conv-RSJD, which is slow: on 20%, 5% and 1% of the blocks.
The paper measured on radios. `testbed` is a model of them, whose delay profile is our choice.
"""

from aircomp_jax.link._link import Link
from aircomp_jax.schemes.conv import Conv
from aircomp_jax.schemes.interface import Scheme
from aircomp_jax.schemes.ldpc import Ldpc
from experiments.sweep_figure import Panel, main

MAX_BLOCKS = 36_000


def link(scheme: Scheme) -> Link:
    return Link(scheme, "testbed", csi="estimated")


def against_conv(users: int, snr_db: range, share: float) -> Panel:
    schemes = {"LDPC-JD": Ldpc(users=users), "Conv-RSJD": Conv(users=users, decoder="reduced")}
    return Panel({name: link(scheme) for name, scheme in schemes.items()}, snr_db, share=share)


def panels(quick: bool) -> list[Panel]:
    if quick:
        return [Panel([link(Ldpc(users=2))], (2, 4, 8))]
    return [
        Panel([link(Ldpc(users=users)) for users in (2, 3, 4, 1)], range(17)),
        against_conv(2, range(2, 15, 2), share=0.2),
        against_conv(3, range(4, 15, 2), share=0.05),
        against_conv(4, range(6, 15, 2), share=0.01),
    ]


if __name__ == "__main__":
    main("you_users", panels, MAX_BLOCKS)
