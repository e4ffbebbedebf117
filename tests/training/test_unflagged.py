import pytest

import aircomp_jax as air
from aircomp_jax.training._unflagged import unflagged


def made_by_a_factory(factor):
    class Model:
        def __call__(self, inputs):
            return factor * inputs

    return Model


def bound_to_an_object(factor):
    class Measure:
        def __init__(self):
            self.factor = factor

        def measure(self):
            return self.factor

    return Measure().measure


def reading_a_global(factor):
    return eval("lambda labels: [FACTOR * each for each in labels.size]", {"FACTOR": factor})


@pytest.mark.parametrize("make", [made_by_a_factory, bound_to_an_object, reading_a_global])
def test_code_is_told_apart_by_the_numbers_that_it_reads(make):
    first, again, other = (unflagged(air.Link(air.Ideal()), {"model": make(each)}) for each in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"model": "net.py:Net"}, "import your model"),
        ({"dataset": ([1], [0])}, "np.savez"),
        ({"lr": 1}, "learning_rate"),
    ],
)
def test_a_habit_from_elsewhere_gets_its_remedy(settings, remedy):
    with pytest.raises(air.UsageError, match=remedy):
        air.run_training(air.Link(air.Ideal()), **settings)
