"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import aircomp_jax
from aircomp_jax.frames import wifi
from tests.quick_jit import quick_jit

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def examples(page):
    """All but those that follow a reason why they are not run."""
    pattern = r"(^<!-- Not run\b[^\n]+ -->\n)?^```py(?:thon)?\n(.*?)^```"
    blocks = re.findall(pattern, page.read_text(encoding="utf-8"), re.S | re.M)
    return [source for reason, source in blocks if not reason]


def run(source, namespace):
    with jax.numpy_rank_promotion("allow"):
        exec(compile(source, "<example>", "exec"), namespace)
    return namespace


@pytest.mark.slow
def test_the_readme_sums_four_vectors():
    (source,) = examples(ROOT / "README.md")
    names = run(source, {})
    assert len([line for line in source.splitlines() if line]) <= 10
    errors = np.abs(np.subtract(names["sums"], names["vectors"].sum(0))).max(1)
    assert errors[0] > 1
    assert (errors[1:] < 4 * np.abs(names["vectors"]).max() * 2 / 255).all()


def prints_numbers(run_page):
    _, printed = run_page()
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)


def trains_a_grid(run_page):
    (grid, *_), printed = run_page()
    assert grid["table"]["label"] == ["exact"] * 6 + ["two bits"] * 6
    assert not re.search(r"\bnan\b", printed)


def finds_the_weights(run_page):
    (model, names), printed = run_page()
    assert model["Net"](10, rngs=model["nnx"].Rngs(0))(np.ones((2, 28, 28, 1))).shape == (2, 10)
    np.testing.assert_allclose(names["state"].params["w"], np.arange(5), atol=0.01)
    assert names["report"].nmse > 0 and not re.search(r"\bnan\b", printed)


def descends_and_has_a_slope(run_page):
    """Run op by op, these take minutes. The slope is only traced: `tests/design` holds such values."""
    signs = np.resize(np.float32([1, -1, -1]), 100)

    def stepped():
        (first, *_, last), _ = run_page(
            **{name: getattr(aircomp_jax, name) for name in ("Link", "Ldpc", "over_the_air")},
            **{"jax": jax, "jnp": jnp, "optax": optax, "key": jax.random.key(0)},
            loss=lambda params, batch: ((params - batch) ** 2).sum(),
            params=jnp.zeros(100),
            batches=np.outer([1, 2, 3, 4], signs),
            updates=np.stack([signs, signs[::-1]]),
        )
        assert last["slope"].shape == (2,)
        return first["params"]

    # Adam's first step is its learning rate, against the gradient's sign.
    np.testing.assert_allclose(quick_jit(stepped)(), 1e-3 * signs, rtol=1e-3)


def prints_the_frame(run_page):
    psdu = wifi.with_fcs(bytes(range(20)))
    samples = np.pad(np.asarray(wifi.transmit(psdu), np.complex64), 500)
    np.rint(5000 * samples.view(np.float32)).astype("<i2").tofile("capture.dat")
    assert f"500 {psdu.hex()}" in run_page()[1].splitlines()


def is_used_in_its_own_tests(run_page):
    """`tests/extending` holds these classes to closed forms."""
    stages, printed = run_page()
    assert {"TwoPath", "Cophased", "Repetition", "OneBit"} <= stages[-1].keys()
    assert "channel_uses=" in printed
    gains, ones = np.complex64([[2j], [1]]), np.ones(2)
    design = stages[-1]["full_power"](gains, 1.0, weights=ones, max_power=ones, active=ones > 0)
    assert float(design.mse) == pytest.approx(2 - 3**2 / 6)
    devices, _, memory = stages[-1]["patient"](None, gains[..., None], 1, jnp.array([0.0, 2]))
    assert (devices.tolist(), memory.tolist()) == ([1], [1, 0])


def learns_with_both_rules(run_page):
    (prox, scaffold), _ = run_page()
    assert prox["table"]["accuracy"][-1] > 0.8
    assert scaffold["state"].params == pytest.approx(3.5, abs=0.1)


def defines_majority(run_page):
    """`test_protocols_on_bridges.py` calls it, on fake Plutos."""
    assert callable(run_page()[0][0]["majority"])


def defines_the_scheme(run_page):
    """`tests/benchmark/test_command.py` checks it and ranks it."""
    assert issubclass(run_page()[0][0]["Regularised"], aircomp_jax.RadioScheme)


# What a page's examples need from their reader, and what they must then give.
READERS = {
    "extending.md": is_used_in_its_own_tests,
    "gradients.md": descends_and_has_a_slope,
    "models.md": finds_the_weights,
    "new-scheme.md": defines_the_scheme,
    "radios.md": defines_majority,
    "recordings.md": prints_the_frame,
    "rules.md": learns_with_both_rules,
    "training.md": trains_a_grid,
}
WITH_EXAMPLES = sorted({page.name for page in PAGES if page.parent != ROOT and examples(page)} | {*READERS})


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_run_and_give_what_they_should(name, tmp_path, monkeypatch, capsys):
    def run_page(**given):
        """The names after each example, and all that was printed."""
        namespace = {"__name__": __name__, **given}
        stages = [dict(run(source, namespace)) for source in examples(ROOT / "docs" / name)]
        return stages, capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    READERS.get(name, prints_numbers)(run_page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
