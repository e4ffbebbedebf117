"""The registers of the sync block in a Pluto's FPGA, and a way to them over SSH."""

import contextlib
import enum
import re
import subprocess
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

from aircomp_jax._core.errors import UsageError
from aircomp_jax.protocol.radio import RadioError

__all__ = ["Register", "Registers", "ssh_registers"]

_BASE = 0x43C00000
_DONE = "aircomp-status "


class Register(enum.IntEnum):
    """Physical addresses.

    >>> from aircomp_jax.radio.sync_registers import Register
    >>> hex(Register.MODE)
    '0x43c0010c'
    """

    RECEIVE_TIMER = _BASE + 0x100
    PROCESS_TIMER = _BASE + 0x104
    TRANSMIT_TIMER = _BASE + 0x108
    MODE = _BASE + 0x10C
    STATE = _BASE + 0x110
    TRIGGERS_HEARD = _BASE + 0x114
    TRIGGERS_SENT = _BASE + 0x118
    MODE_IN_FORCE = _BASE + 0x128


class Registers(NamedTuple):
    """32-bit access to the Pluto's memory: `read(address)` and `write(address, value)`.

    >>> from aircomp_jax.radio.sync_registers import Register, Registers
    >>> memory = {}
    >>> registers = Registers(read=memory.__getitem__, write=memory.__setitem__)
    >>> registers.write(Register.MODE, 2)
    >>> registers.read(Register.MODE)
    2
    """

    read: Callable[[int], int]
    write: Callable[[int, int], None]


@contextlib.contextmanager
def ssh_registers(destination: str) -> Iterator[Registers]:
    """Runs `devmem` on `destination`, such as root@192.168.2.1, through the system's `ssh`.

    One shell stays open, since a new connection takes longer than a device has to reply.

    >>> from aircomp_jax.radio.sync_registers import ssh_registers
    >>> with ssh_registers("my pluto") as registers:
    ...     pass
    Traceback (most recent call last):
    aircomp_jax._core.errors.UsageError: 'my pluto' is not an SSH destination; give one such as ...
    """
    if not re.fullmatch(r"\w[\w.@:%-]*", destination):
        raise UsageError(f"{destination!r} is not an SSH destination; give one such as root@192.168.2.1.")
    options = ["-T", "-o", "ConnectTimeout=10", "-o", "ServerAliveInterval=5"]
    try:
        shell = subprocess.Popen(
            ["ssh", *options, destination, "sh"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
        )
    except OSError as error:
        raise UsageError(f"Cannot run ssh ({error.strerror}); install an OpenSSH client.") from None
    one_at_a_time = threading.Lock()

    def devmem(arguments: str) -> list[str]:
        with one_at_a_time:
            return _run(shell, destination, f"devmem {arguments}")

    def write(address: int, value: int) -> None:
        devmem(f"{address:#x} w {value:#x}")

    with shell:
        try:
            yield Registers(lambda address: int(devmem(f"{address:#x}")[-1], 16), write)
        finally:
            shell.terminate()


def _run(shell: subprocess.Popen[bytes], destination: str, command: str) -> list[str]:
    """The lines that a command prints, behind any greeting of the host's."""
    assert shell.stdin and shell.stdout
    with contextlib.suppress(BrokenPipeError):  # What ssh printed as it ended says more.
        shell.stdin.write(f"{command} 2>&1; echo {_DONE}$?\n".encode())
    lines: list[str] = []
    for line in (raw.decode(errors="replace").strip() for raw in shell.stdout):
        if line == f"{_DONE}0":
            return lines
        if line.startswith(_DONE):
            break
        lines.append(line)
    cause = lines[-1] if lines else "no answer"
    raise RadioError(f"`{command}` failed on {destination} ({cause}); check the login and the FPGA image.")
