"""An in-process stand-in for pyadi-iio's Pluto, with its traps, and for the sync block's registers.

Public names and signatures are pyadi-iio's, which a test checks. The rest is under `bench`.
"""

import functools
import sys
import threading
import weakref
from types import SimpleNamespace

import numpy as np

from aircomp_jax.radio.sync_registers import Registers

BASE = 0x43C00000


class Pluto:
    __slots__ = (
        *("_rate", "_rx_gain", "_rx_lo", "_tx_lo", "_stale", "_tx_length", "bench"),
        *("ctx", "gain_control_mode_chan0", "rx_buffer_size", "rx_rf_bandwidth", "tx_cyclic_buffer"),
        *("tx_hardwaregain_chan0", "tx_rf_bandwidth"),
    )
    _benches = None

    def __init__(self, uri=""):
        assert uri, "without a URI it scans"
        if uri not in self._benches:
            raise Exception("No device found")
        self.bench = self._benches[uri]
        self.bench.sdr = self
        self.ctx = SimpleNamespace(set_timeout=self.bench.set_timeout)
        self.gain_control_mode_chan0, self.rx_buffer_size = "slow_attack", 1024
        self.tx_cyclic_buffer, self.tx_hardwaregain_chan0 = False, -10
        self._rx_gain, self._tx_lo, self._stale, self._tx_length = 71, 2.45e9, True, None

    def _set_rate(self, rate):
        if rate < 521e3:
            raise ValueError("Error: Does not currently support sample rates below 521e3")
        self._rate = min(rate, 61_440_000) - 1

    def _set_rx_gain(self, gain):
        if self.gain_control_mode_chan0 == "manual":
            self._rx_gain = min(round(gain), 71)

    def _tune(self, name, hertz):
        assert isinstance(hertz, int)
        if not 325e6 <= hertz <= 3800e6:
            raise OSError(22, "Invalid argument")
        setattr(self, name, hertz)

    sample_rate = property(lambda self: self._rate, _set_rate)
    rx_hardwaregain_chan0 = property(lambda self: self._rx_gain, _set_rx_gain)
    rx_lo = property(lambda self: self._rx_lo, lambda self, hertz: self._tune("_rx_lo", hertz))
    tx_lo = property(lambda self: self._tx_lo, lambda self, hertz: self._tune("_tx_lo", hertz))

    def close(self):
        self.ctx = None

    def disable_dds(self):
        self.bench.on_call("disable_dds")
        self.bench.tone = False

    def tx(self, data_np=None):
        if self._tx_length not in (None, len(data_np)):
            raise Exception("Buffer length different than data length")
        self._tx_length = len(data_np)
        # No scaling, rounding or clipping: what is out of range wraps.
        real, imaginary = (part.astype(np.int64).astype(np.int16) for part in (data_np.real, data_np.imag))
        self.bench.on_call("tx")
        self.bench.push((real + 1j * imaginary) / 2**15)

    def tx_destroy_buffer(self):
        self.bench.on_call("tx_destroy_buffer")
        self._tx_length = None

    def rx(self):
        self.bench.on_call("rx")
        if self.rx_buffer_size / self._rate > self.bench.timeout_s:
            raise TimeoutError(110, "Connection timed out")
        stale, self._stale = self._stale, True
        samples = np.full(self.rx_buffer_size, 0.9) if stale else self.bench.pull(self.rx_buffer_size)
        return np.round(2048 * np.asarray(samples, complex))

    def rx_destroy_buffer(self):
        self.bench.on_call("rx_destroy_buffer")
        self._stale = False


class Handle:
    """What `adi.Pluto` gives. A Pluto on USB is claimed for as long as this lives, even after `close`."""

    def __init__(self, uri=""):
        bench = Pluto._benches.get(uri)
        if bench and bench.claim():
            raise Exception("No device found")
        vars(self)["_sdr"] = Pluto(uri)
        bench.claim = weakref.ref(self)

    def __setattr__(self, name, value):
        setattr(self._sdr, name, value)

    def __getattr__(self, name):
        value = getattr(self._sdr, name)
        # Like a bound method, it keeps the object alive, and so does the traceback of an error in it.
        return functools.partial(self._call, value) if callable(value) else value

    def _call(self, method, *arguments):
        return method(*arguments)


class Bench:
    """What lies beyond one Pluto's driver. A cycle of its block lasts for one look at its state."""

    def __init__(self):
        self.sdr, self.tone, self.pushed, self.gains = None, True, [], []
        self.memory = dict.fromkeys(range(0x100, 0x134, 4), 0)
        self.ambient, self.on_call, self.timeout_s = np.zeros, lambda name: None, 2.5
        self.path_open, self.claim = threading.Event(), lambda: None
        self.registers = Registers(self._read, self._write)

    @property
    def mode(self):
        return self.memory[0x10C]

    @property
    def silent(self):
        return self.sdr.tx_hardwaregain_chan0 == -89.75 and not self.tone and self.sdr._tx_length is None

    def set_timeout(self, timeout):
        """libiio tells the device half, and that holds for a read that is under way too."""
        self.timeout_s = timeout // 2 / 1000

    def unplug_at(self, last):
        """After the driver's call named `last`, every call fails, and says which it was."""

        def fail(name):
            raise OSError(19, f"No such device for {name}")

        self.on_call = lambda name: name == last and setattr(self, "on_call", fail)

    def trigger(self, state=2):
        self.memory[0x114 if self.mode == 1 else 0x118] += 1
        self.memory[0x110] = state
        self.path_open.set()

    def push(self, samples):
        self.pushed.append(samples)
        self.gains.append(self.sdr.tx_hardwaregain_chan0)

    def pull(self, count):
        if self.mode == 1 and not self.path_open.wait(self.timeout_s):
            raise TimeoutError(110, "Connection timed out")
        return self.ambient(count)

    def _read(self, address):
        value = self.memory[address - BASE]
        if address - BASE == 0x110:
            self.memory[0x110] = 0
        return value

    def _write(self, address, value):
        assert address - BASE in (0x100, 0x104, 0x108, 0x10C)
        assert 0 <= value < 2**32
        self.memory[address - BASE] = value
        self.memory[0x128] = self.mode
        self.path_open.clear() if self.mode == 1 else self.path_open.set()


def install(monkeypatch, benches=None):
    """Puts the fake in pyadi-iio's place, and returns the first bench: by default, of a Pluto at usb:1.1."""
    benches = benches or {"usb:1.1": Bench()}
    monkeypatch.setitem(sys.modules, "adi", SimpleNamespace(Pluto=Handle))
    monkeypatch.setattr(Pluto, "_benches", benches)
    return next(iter(benches.values()))
