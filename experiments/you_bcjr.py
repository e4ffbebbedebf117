"""You et al., Figs. 13 and 14 of the revision: BCJR against Viterbi for two devices.

The panels have perfect CSI at 0°, 90° and 45°, and the low SNRs at which the decoders differ. Nearly every
block fails there, so give --min_errors=0 to tell them apart.
"""

from aircomp_jax import Channel, Link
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
    low = (0, 0.5, 1, 1.5)
    return [
        Panel(
            {
                name: Link(scheme, Channel("aligned", phase_deg=phase), csi="perfect")
                for name, scheme in schemes.items()
            },
            (1, 3, 5) if quick else snr_db,
        )
        for phase, snr_db in ((0.0, (0, 1, 2, 3)), (90.0, low), (45.0, low))
    ]


if __name__ == "__main__":
    main("you_bcjr", panels, max_blocks=2000)
