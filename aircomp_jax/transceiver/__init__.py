"""Power control, receive beamforming and device selection: functions of the gains alone.

K devices send unit-power symbols s_k to M antennas, y = Σ h_k b_k s_k + n, with |b_k|² ≤ P_k and
n ~ CN(0, N0 I). The server estimates Σ c_k s_k as wᴴy.
"""

from aircomp_jax.transceiver._designs import minimum_mse, uniform_forcing
from aircomp_jax.transceiver._problem import Transceiver
from aircomp_jax.transceiver._selection import select_devices

__all__ = ["Transceiver", "minimum_mse", "select_devices", "uniform_forcing"]
