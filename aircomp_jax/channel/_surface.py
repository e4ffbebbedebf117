"""A reconfigurable intelligent surface (RIS) between the devices and the server."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import is_traced
from aircomp_jax._core.pytree import Scalar, marked, option, pytree
from aircomp_jax._core.weights import load_numbers
from aircomp_jax.channel._fading import Devices, Fading, Paths
from aircomp_jax.channel._surface_phases import Cascades, best_phases, quantised
from aircomp_jax.channel.noise import complex_normal

if TYPE_CHECKING:
    from aircomp_jax.channel._channel import Channel

_MAX_CASCADES = 2**26
"""Devices times elements: half a GiB of gains."""
_PATH_LOSS_EXPONENT = 3
_MAX_NEARNESS = 1000
"""A device counts as at most so many times nearer to the surface than to the server."""


@pytree
class Surface(Fading):
    """Flat Rayleigh fading with a reflecting surface: h_k = d_k + G diag(exp(jφ)) r_k.

    The SNR is that of the direct path d_k. Optimised phases φ serve the devices that send, and are computed
    from the true d, G and r. The pilots that learning those would take are charged; see `pilot_symbols`.

    Attributes:
        elements: of the surface.
        element_db: the mean power that arrives through one element, relative to the direct path.
        surface_m: its position s in a cell. For a device at x, that power is times (‖x‖ / ‖x - s‖)³.
        phases: "optimised" raises the weakest sender's gain behind a receive beamformer. "random" is the
            baseline, which needs no pilots.
        phase_bits: the phases are rounded to 2^phase_bits even steps. By default they are continuous.

    >>> import aircomp_jax as air
    >>> air.Channel(air.Surface(elements=64, phase_bits=2), antennas=4).name
    'ris'
    """

    name: ClassVar[str] = "ris"
    has_unit_power: ClassVar[bool] = False

    elements: int = option("The number of reflecting elements of the surface.", default=32, low=1, high=4096)
    element_db: Scalar = option(
        "The mean power received through one element, in dB relative to the direct path.",
        default=-15.0,
        leaf=True,
        low=-100,
        high=40,
    )
    surface_m: Any = option(
        "The position of the surface in a cell, as x,y in metres, such as 80,0. Devices near the surface "
        "gain more from it.",
        default=None,
        leaf=True,
        load=load_numbers("surface_m"),
    )
    phases: str = marked(
        option(
            "How the elements' phases are chosen. optimised: for the devices that send, from their true "
            "channels. random: at random, as a baseline.",
            default="optimised",
        ),
        choices=("optimised", "random"),
    )
    phase_bits: int | None = option(
        "The resolution of each element's phase, in bits. By default the phases are continuous.",
        default=None,
        low=1,
        high=16,
    )
    _devices: Devices | None = dataclasses.field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if self.surface_m is not None:
            given = self.surface_m
            place = jnp.asarray(given) if is_traced(given) else load_numbers("surface_m")(given)
            if place.shape != (2,):
                raise UsageError(f"surface_m must be two coordinates in metres, such as 80,0, not {given}.")
            vars(self).update(surface_m=place.astype(np.float32))
        super().__post_init__()

    def for_devices(self, devices: Devices) -> Self:
        return dataclasses.replace(self, _devices=devices)

    def check_channel(self, channel: "Channel") -> None:
        for name in ("correlation", "doppler_hz"):
            if getattr(channel, name) is not None:
                raise UsageError(
                    f"The ris channel does not model changes over time; leave {name} out, or choose flat."
                )
        if self._devices is not None and self.surface_m is not None:
            self._places_m()

    @property
    def pilot_symbols(self) -> int:
        """One OFDM symbol for each element and one for the direct path, with a subcarrier for each device."""
        if self.phases == "random":
            return 0
        devices = self._devices
        turns = 1 if devices is None else -(-np.size(devices.numbers) // len(devices.ofdm.subcarriers))
        return (self.elements + 1) * turns

    def paths(self, key: PRNGKeyArray, devices: int, antennas: int) -> Paths:
        cascade_key, phase_key = jax.random.split(key)
        cascades = self._cascades(cascade_key, devices, antennas)
        amplitudes = np.ones(devices) if self._devices is None else self._devices.amplitudes
        if self.phases == "random":
            phases = jax.random.uniform(phase_key, (self.elements,), maxval=2 * np.pi)
        elif is_traced(amplitudes) or np.any(amplitudes):
            phases = best_phases(cascades, jnp.asarray(amplitudes, float))
        else:  # The search would not move, so it need not be compiled.
            phases = jnp.zeros(self.elements)
        phases = phases if self.phase_bits is None else quantised(phases, self.phase_bits)
        return cascades.gains(phases)[..., None], np.zeros(1)

    def _cascades(self, key: PRNGKeyArray, devices: int, antennas: int) -> Cascades:
        if devices * self.elements > _MAX_CASCADES:
            raise UsageError(
                f"{devices:,} devices times {self.elements:,} elements exceed the limit of "
                f"{_MAX_CASCADES:,}; lower elements."
            )
        shapes = (devices, antennas), (antennas, self.elements), (devices, self.elements)
        direct, onward, incident = map(complex_normal, jax.random.split(key, 3), shapes)
        return Cascades(direct, onward, incident * self._element_amplitudes(devices)[:, None])

    def _element_amplitudes(self, devices: int) -> Float[Array, " devices"]:
        amplitude = 10 ** (self.element_db / 20)
        if self.surface_m is None:
            return jnp.full(devices, amplitude)
        places_m = self._places_m()
        to_server, to_surface = (jnp.linalg.norm(places_m - end, axis=1) for end in (0, self.surface_m[None]))
        nearness = to_server / jnp.maximum(to_surface, to_server / _MAX_NEARNESS)
        return amplitude * nearness ** (_PATH_LOSS_EXPONENT / 2)

    def _places_m(self) -> Any:
        if self._devices is None or self._devices.places_m is None:
            raise UsageError("surface_m needs the devices' positions; give cell_radius_m, or leave it out.")
        return self._devices.places_m
