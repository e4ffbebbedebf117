"""An update goes down the folders once, and generic code knows no scheme."""

import ast
import itertools
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.schemes._names import SCHEMES, scheme_class
from tests.test_package import PACKAGE, RANKS


def call_stacks(link):
    """The package's part of the stack at each call in a traced `step`, as (file, function) pairs."""
    stacks, prefix = set(), str(PACKAGE)

    def record(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(prefix):
            codes = []
            while frame:
                codes += [frame.f_code] * frame.f_code.co_filename.startswith(prefix)
                frame = frame.f_back
            stacks.add(tuple((code.co_filename, code.co_qualname) for code in reversed(codes)))

    updates, key, before = np.ones((link.scheme.users, 7), np.float32), jax.random.key(0), sys.getprofile()
    sys.setprofile(record)
    try:
        jax.eval_shape(lambda: link.step(key, None, updates))
    finally:
        sys.setprofile(before)
    return [[(Path(file).relative_to(PACKAGE), name) for file, name in stack] for stack in stacks]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [air.Ldpc(users=2), air.Conv(users=2), air.Lattice(users=2)])
def test_the_way_to_the_decoder_never_returns_to_a_folder_or_to_the_link(scheme):
    """Beside that way, the loops and conditionals of `_core` call their caller back, as JAX's own do."""
    stacks, ways = call_stacks(air.Link(scheme, csi="perfect")), 0
    for stack in stacks:
        folders = [file.parts[0] for file, _ in stack]
        if folders[-1] == "decoders" and folders.count("decoders") == 1:
            assert never_returns(folders), stack
            ways += 1
        assert never_returns(folder for folder in folders if folder != "_core"), stack
        assert never_returns(name.startswith("Link.") for file, name in stack if "<" not in name), stack
    assert ways


def never_returns(places):
    visits = [place for place, _ in itertools.groupby(places)]
    return len(set(visits)) == len(visits)


def test_generic_code_neither_imports_a_scheme_nor_tests_for_one():
    kinds = [scheme_class(name) for name in SCHEMES]
    homes = {kind.__module__ for kind in kinds}
    names = {kind.__name__ for kind in kinds} | {"RadioScheme", "EmulatedScheme", "CodedScheme", "VoteScheme"}
    found = []
    for folder in RANKS.keys() - {"schemes", "design"}:  # A design tunes one scheme's own numbers.
        for path in (PACKAGE / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                imports = isinstance(node, ast.ImportFrom) and node.module in homes
                is_test = isinstance(node, ast.Call) and ast.unparse(node.func) in (
                    "isinstance",
                    "issubclass",
                )
                if imports or (is_test and names & {getattr(n, "id", "") for n in ast.walk(node.args[1])}):
                    found.append(f"{path.name}: {ast.unparse(node)}")
    assert not found
