"""The kernels' sources. `setup.py` runs this file too, so it imports nothing but the standard library."""

import hashlib
from pathlib import Path

FOLDER = Path(__file__).parent
# Each has a .cc file of its name. The slowest is first.
BUILDS = ("baseline", "avx2", "avx512")
# Without contraction every build rounds alike. Nothing here is specific to the machine that compiles.
FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=off", "-fno-wrapv", "-fvisibility=hidden", "-Wno-psabi"]


def source_digest() -> int:
    paths = sorted([*FOLDER.glob("*.h"), *FOLDER.glob("*.cc")])
    texts = [path.read_text(encoding="utf-8") for path in paths]
    return int(hashlib.sha256("".join(texts).encode()).hexdigest()[:15], 16)
