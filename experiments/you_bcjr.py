"""You et al., Figs. 13 and 14 of the revision: BCJR against Viterbi for two devices.

The first three panels have perfect CSI at 0°, 90° and 45°. The last is `testbed` with estimated channels.
"""

from aircomp_jax.channel._channel import Channel
from aircomp_jax.link._link import Link
from aircomp_jax.schemes.conv import Conv
from experiments.sweep_figure import Panel, main

DECODERS = {
    "Viterbi-RSJD": "reduced",
    "BCJR-RSJD": "reduced_bcjr",
    "Viterbi-FSJD": "full",
    "BCJR-FSJD": "bcjr",
}


def panels(quick: bool) -> list[Panel]:
    schemes = {name: Conv(users=2, decoder=DECODERS[name]) for name in list(DECODERS)[: 2 if quick else None]}
    settings = [(Channel("aligned", phase_deg=phase), "perfect") for phase in (0.0, 90.0, 45.0)]
    settings += [] if quick else [(Channel("testbed"), "estimated")]
    snr_db = (1, 3, 5) if quick else range(11)
    return [
        Panel({name: Link(scheme, channel, csi=csi) for name, scheme in schemes.items()}, snr_db)
        for channel, csi in settings
    ]


if __name__ == "__main__":
    main("you_bcjr", panels, max_blocks=2000)
