import pytest

from aircomp_jax.report._plotting import figure, line_style, literal


def test_a_label_that_is_broken_mathtext_is_drawn_as_text(tmp_path):
    with figure(tmp_path / "plot.png") as axes:
        axes.plot([1, 2], label=literal(r"_$\frac{$ 模型"), **line_style(9))
        assert len(axes.legend().texts) == 1
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert b"/Type3" not in (tmp_path / "plot.pdf").read_bytes()


def test_a_failed_drawing_keeps_the_old_file(tmp_path):
    (tmp_path / "plot.png").write_text("old")
    with pytest.raises(ValueError, match="frac"), figure(tmp_path / "plot.png") as axes:
        axes.set_title(r"$\frac{$")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"plot.png": "old"}
