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
    """What the devices know of their channels, their power and the frame, for `modulate_with_csit`.

    A scheme's grid is in units of each device's power limit, which the link applies.

    Attributes:
        knowledge: each device's gain to the first antenna, with its path loss and its power limit.
            None unless the scheme has `device_csi`.
        noise_power: N0 on each antenna's subcarriers.
        gains: to all antennas, with the path loss but without the power limit. A flat channel has one band,
            and any other has one for each subcarrier. None unless the scheme has `device_csi`.
        max_power: each device's limit in a cell. Outside one it is None, and the devices' mean power is 1.
        edge_power: in a cell, the power with which each device would arrive from the edge.
        real_symbols: the source symbols that stand for values and are no padding; None if all do.
        sent_rows: the OFDM symbols that are sent, over which a mean power is taken; None if all are.
        error_power: after a handshake, the mean squared error of the gains; None if they are given.

    After a handshake all gains are estimates, with the devices' timing and phase in them. `knowledge`,
    `invert` and `beamform` use only what the answer has carried, but `gains` may be known only to the server.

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
