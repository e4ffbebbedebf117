"""An accelerator multiplies matrices with 8 to 11 bits unless it is asked for more. A CPU never shows it."""

import functools

import jax
import jax.numpy as jnp
import pytest
from jax.extend.core import jaxprs_in_params

from aircomp_jax.capture import uplink_format
from aircomp_jax.frames import _detection, _ppdu_receiver, _wifi_tracking, wifi_receiver
from aircomp_jax.protocol.sync_block import trigger_metric
from tests.schemes.cases import CASES, case_link


def products(jaxpr):
    """Those of real or complex numbers, in every branch and so on every platform."""
    for equation in jaxpr.eqns:
        is_product = equation.primitive.name in ("dot_general", "conv_general_dilated")
        if is_product and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact):
            yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from products(inner)


def imprecise(function, *arguments):
    """The lines that have a product without full precision."""
    return [
        next(str(frame) for frame in each.source_info.traceback.frames if "/jax/" not in frame.file_name)
        for each in products(jax.make_jaxpr(function)(*arguments).jaxpr)
        if each.params["precision"] != (jax.lax.Precision.HIGHEST,) * 2
    ]


def shaped(*shape, dtype=jnp.complex64):
    return jax.ShapeDtypeStruct(shape, dtype)


real = functools.partial(shaped, dtype=jnp.float32)
ROWS = _wifi_tracking.Rows(
    shaped(8, 96),
    shaped(8, dtype=jnp.int32),
    real(8),
    real(8, 2, 8),
    shaped(8, 52),
    shaped(8, 52, dtype=bool),
)
RECEIVERS = {
    "short field": (_detection.short_field_correlation, shaped(320)),
    "preamble": (_detection._acquire, shaped(2, _detection._WINDOW), real()),
    "Wi-Fi head": (wifi_receiver._read_head, shaped(512), real(), real()),
    "Wi-Fi data": (_wifi_tracking.track, ROWS, _wifi_tracking.Starts(real(2), shaped(2, 52), real(2)), 2),
    "Wi-Fi code": (wifi_receiver._decode_blocks, real(1, wifi_receiver._CODE.n)),
    "PPDU": (_ppdu_receiver._decode_run, shaped(3 * _ppdu_receiver.SYMBOL_SAMPLES)),
    "sync block": (trigger_metric, shaped(512)),
}


def test_a_product_is_found_inside_a_loop_and_a_jit():
    def squared(matrix, precision):
        return jax.lax.fori_loop(0, 2, jax.jit(lambda _, m: jnp.matmul(m, m, precision=precision)), matrix)

    found = [imprecise(functools.partial(squared, precision=each), real(2, 2)) for each in (None, "highest")]
    assert len(found[0]) == 1 and "test_precision" in found[0][0] and not found[1]


@pytest.mark.parametrize("name", RECEIVERS)
def test_the_receivers_of_recordings_ask_for_full_precision(name):
    assert not imprecise(*RECEIVERS[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_schemes_chain_asks_for_full_precision(name):
    assert not imprecise(case_link(name, frame_blocks=1).trial, jax.random.key(0))


@pytest.mark.slow
def test_a_recorded_uplink_frame_on_two_antennas_asks_for_full_precision():
    scheme = case_link("ldpc").scheme
    window = shaped(2, scheme.frame_samples(1) + scheme.search_samples)
    assert not imprecise(lambda window: uplink_format._receive(scheme, window, None, 1), window)
