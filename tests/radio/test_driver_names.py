"""The bridges work with the fakes, so these tests hold the fakes to the real drivers. They open no device."""

import inspect
import json
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.radio.pluto_radio import load_adi
from tests.radio import fake_pluto, fake_uhd

DEBIAN_PACKAGES = Path("/usr/lib/python3/dist-packages")
needs_debian_uhd = pytest.mark.skipif(
    not (DEBIAN_PACKAGES / "uhd").is_dir(), reason="needs Debian's python3-uhd"
)

# pybind11 keeps signatures only in docstrings. Constructing these plain values touches no device.
DESCRIBE_UHD = """
import json, sys, uhd
types = uhd.types
command = types.StreamCMD(types.StreamMode.num_done)
command.num_samps, command.stream_now, command.time_spec = 5, False, types.TimeSpec(1.5)
uhd.usrp.StreamArgs("fc32", "sc16").channels = [0]
types.TuneRequest(1e9), types.TXMetadata(), types.TXAsyncMetadata()
assert types.RXMetadata().error_code.name == "none"
assert types.MetaRange(0, 31.5, 0.5).start() == 0
def doc(path):
    node = uhd
    for name in path.split("."):
        node = getattr(node, name)
    return node.__doc__ or ""
print(json.dumps({path: doc(path) for path in sys.argv[1:]}))
"""


def public(kind):
    names = kind.__members__ if hasattr(kind, "__members__") else vars(kind)
    return [name for name in names if not name.startswith("_") and name != "bench"]


def positional(function):
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind == parameter.POSITIONAL_OR_KEYWORD]


@needs_debian_uhd
def test_uhd_has_every_name_and_signature():
    members = {
        f"{module}.{kind.__name__}.{name}": getattr(kind, name)
        for module, kinds in (("usrp", fake_uhd.USRP), ("types", fake_uhd.TYPES))
        for kind in kinds
        for name in public(kind)
    }
    assert len(members) > 45
    result = subprocess.run(
        ["/usr/bin/python3", "-I", "-c", DESCRIBE_UHD, *members], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    docs = json.loads(result.stdout.splitlines()[-1])
    for path, member in members.items():
        if inspect.isfunction(member):
            overloads = [text.split(", ") for text in re.findall(r"\((self: .*)\) ->", docs[path])]
            counts = [range(sum(" = " not in word for word in words), len(words) + 1) for words in overloads]
            assert any(len(positional(member)) in accepted for accepted in counts), path
    assert "np_array: object, metadata" in docs["usrp.TXStreamer.send"]
    assert "np_array: object, metadata" in docs["usrp.RXStreamer.recv"]


@needs_debian_uhd
def test_debians_uhd_beside_numpy_2_is_refused():
    if "4.3.0" not in "".join(path.name for path in Path("/usr/lib").glob("*/libuhd.so.*")):
        pytest.skip("only Debian 12's build is known to need NumPy 1")
    script = (
        f"import sys; sys.path.append('{DEBIAN_PACKAGES}')\n"
        "from aircomp_jax.radio.uhd_radio import load_uhd; load_uhd()"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "conda-forge" in result.stderr.splitlines()[-1]
    assert sys.version_info[:2] != (3, 11) or "built for NumPy 1" in result.stderr


@pytest.fixture
def adi():
    """The real pyadi-iio. Where libiio is missing, a mock stands in for that library alone."""
    try:
        yield load_adi()
    except UsageError as error:
        if "libiio" not in str(error):
            pytest.skip("needs the pluto extra")
        with mock.patch.dict(sys.modules, iio=mock.MagicMock(version=(0, 25, ""))):
            yield load_adi()


def test_pyadi_has_every_name_and_signature(adi):
    names = public(fake_pluto.Pluto)
    assert len(names) > 14
    for name in names:
        fake, real = getattr(fake_pluto.Pluto, name), getattr(adi.Pluto, name)
        if inspect.isfunction(fake):
            assert positional(fake) == positional(real), name
        else:
            assert isinstance(real, property), name
            assert real.fset or name == "ctx", name
    inspect.signature(adi.Pluto.__init__).bind("self", "usb:1.1")
    inspect.signature(sys.modules["iio"].Context.set_timeout).bind("self", 1000)
