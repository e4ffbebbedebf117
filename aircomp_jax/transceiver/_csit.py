"""What the devices know as they modulate a frame, and the precoding that they can do with it."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import pytree
from aircomp_jax.transceiver._answer import Bands
from aircomp_jax.transceiver._beamforming import beamform
from aircomp_jax.transceiver._precoding import Alignment, invert, precode, usable
from aircomp_jax.transceiver._problem import Transceiver


@pytree
class Csit:
    """The channel state information at the transmitters (CSIT), which `modulate_with_csit` receives.

    It also holds the devices' power limits, and says which parts of the frame are used. A scheme returns its
    symbols relative to each device's power limit. The link then applies that limit.

    Attributes:
        knowledge: each device's channel gain to the first antenna, including its path loss and its power
            limit. It is None unless the scheme has `device_csi`.
        noise_power: N0, the noise power on one subcarrier of one antenna.
        gains: each device's channel gains to all antennas, including the path loss but not the power limit.
            The last axis has one entry for a flat channel, and otherwise one for each subcarrier. It is None
            unless the scheme has `device_csi`.
        max_power: each device's power limit in a cell. Without a cell it is None, and the devices' mean power
            is 1.
        edge_power: in a cell, the power with which each device would be received if it were at the cell edge.
        real_symbols: which source symbols carry values, and are not padding. It is None if all carry values.
        sent_rows: which OFDM symbols are sent. Mean powers are taken over these. It is None if all are sent.
        error_power: after a handshake, the mean squared error of the gains. It is None with `csit="given"`.

    After a handshake all gains are estimates, which include the devices' timing and phase offsets.
    `knowledge`, `invert` and `beamform` use only what the server has signalled to the devices. In contrast,
    `gains` may be known only to the server.

    >>> import numpy as np
    >>> csit = Csit(knowledge=np.array([[[2, 0.1]]], complex))
    >>> grid, alignment = csit.invert(np.ones((1, 1, 2), complex), np.array([True]), threshold=0.2)
    >>> alignment.heard.tolist()
    [[[True, False]]]
    """

    knowledge: Complex[Array, "users #symbols subcarriers"] | None = None
    noise_power: Float[Array, ""] | None = None
    gains: Complex[Array, "users antennas #symbols bands"] | None = None
    max_power: Float[Array, " users"] | None = None
    edge_power: Float[Array, " users"] | None = None
    real_symbols: Bool[Array, "blocks block_size"] | None = None
    sent_rows: Bool[Array, " symbols"] | None = None
    error_power: Float[Array, ""] | None = dataclasses.field(default=None, kw_only=True)
    # After a handshake: the power gains that devices truncate on, and the gains if the server holds them.
    _strength: Float[Array, "users 1 subcarriers"] | None = dataclasses.field(
        default=None, kw_only=True, repr=False
    )
    _bands: Bands | None = dataclasses.field(default=None, kw_only=True, repr=False)

    def threshold(self, truncation: ArrayLike) -> ArrayLike:
        """The `threshold` of `invert` for a `truncation` of the power gain, which is 1 at a cell's edge."""
        return truncation if self.edge_power is None else truncation * self.edge_power[:, None, None]

    def invert(
        self,
        grid: Complex[Array, "users symbols subcarriers"],
        active: Bool[Array, " users"],
        threshold: ArrayLike = 0.0,
    ) -> tuple[Complex[Array, "users symbols subcarriers"], Alignment]:
        """Truncated channel inversion: `grid` as the `active` devices send it, and what they announce.

        A device is silent where |knowledge|² is below `threshold`. The others arrive with one amplitude,
        which is as large as their power allows. After a handshake they do not announce where they are
        silent, so nobody stands in for a truncated device.
        """
        limited = self.max_power is not None
        if self._strength is None:
            return invert(grid, active, self.knowledge, threshold, limited, self.sent_rows)
        heard = self._usable(active, threshold)
        grid, alignment = precode(grid, active, jnp.asarray(self.knowledge), heard, limited, self.sent_rows)
        return grid, dataclasses.replace(
            alignment, heard=jnp.broadcast_to(active[:, None, None], heard.shape)
        )

    def _usable(
        self, active: Bool[Array, " users"], threshold: ArrayLike
    ) -> Bool[Array, "users #symbols subcarriers"]:
        """Where each device would send, if it inverts its channel."""
        if self._strength is None:
            return usable(self.knowledge, active, threshold)
        return usable(self.knowledge, active, 0.0) & (self._strength > threshold)

    def beamform(
        self,
        grid: Complex[Array, "users symbols subcarriers"],
        active: Bool[Array, " users"],
        design: Callable[..., Transceiver],
    ) -> tuple[Complex[Array, "users symbols subcarriers"], Alignment]:
        """`grid` as the `active` devices send it under a transceiver `design`, and what they announce.

        The design is a function such as `uniform_forcing`. It sees the gains at the start of the frame.
        After a handshake it sees the estimates of each band, and their errors count as more noise.
        """
        if self.noise_power is None or self.knowledge is None:
            raise UsageError(
                "A transceiver design needs the channels and the noise power. Set device_csi = True on the "
                "scheme. Outside a link, call at_noise(N0).modulate and pass it the channels."
            )
        gains = jnp.asarray(self.knowledge)[:, None] if self.gains is None else self.gains
        max_power = jnp.ones(len(grid)) if self.max_power is None else self.max_power
        gains, noise_power = gains[:, :, 0], self.noise_power
        if self.error_power is not None:
            noise_power = noise_power + active.sum() * self.error_power
        if self._bands is not None:
            gains = self._bands.gains * jnp.where(max_power > 0, max_power, 1)[:, None, None] ** -0.5
        elif self._strength is not None:
            raise UsageError(
                "With this csit the server does not know the gains, which a transceiver design needs; give "
                "csit=feedback."
            )
        return beamform(design, grid, active, gains, noise_power, max_power, self.sent_rows, self._bands)
