"""You et al., Fig. 9: SUM error rates for two devices at 0°, 90° and 45°, with perfect CSI."""

from aircomp_jax import Channel, Link
from aircomp_jax.schemes.conv import Conv
from aircomp_jax.schemes.ldpc import Ldpc
from experiments.sweep_figure import Panel, main

# Under the paper's names.
SCHEMES = {
    "LDPC-JD": Ldpc(users=2, decoder="joint"),
    "Conv-FSJD": Conv(users=2, decoder="full"),
    "Conv-RSJD": Conv(users=2, decoder="reduced"),
    "LDPC-PSUD": Ldpc(users=2, decoder="separate"),
    "Conv-PSUD": Conv(users=2, decoder="separate"),
}


def panels(quick: bool) -> list[Panel]:
    names = list(SCHEMES)[: 2 if quick else None]
    snr_db = (0, 2, 4, 8) if quick else (*(step / 2 for step in range(12)), *range(6, 21, 2))
    channels = [Channel("aligned", phase_deg=phase) for phase in (0.0, 90.0, 45.0)]
    # Further down, 4000 blocks hold too few errors to rank the curves.
    ending = {} if quick else {"target_error_rate": 2e-4}
    return [
        Panel({name: Link(SCHEMES[name], channel, csi="perfect") for name in names}, snr_db, **ending)
        for channel in channels
    ]


if __name__ == "__main__":
    main("you_phases", panels, max_blocks=4000)
