"""The pictures, drawn from made-up results so that no solver is compiled."""

import io
import subprocess
import sys

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import jaxprox as jp

NAN = np.nan


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="svg")


def solve(steps=2):
    rows = {name: np.array([4.0, 2.0, NAN]) for name in jp.History._fields}
    rows |= {"start_residual": np.array([8.0, 4.0, NAN]), "products": np.array([5.0, 9.0, NAN])}
    stats = jp.Stats(*np.full(4, steps))
    return jp.Result(
        np.zeros(2), np.array(1.0), np.array(2.0), np.array(0), stats, jp.History(**rows)
    )


def fits(lams=(4.0, 2.0, 1.0)):
    x = {"b": np.array([1.0, 2, 3]), "w": np.array([[0.0, 0], [0, 5], [0, 6]])}
    return jp.Path(x, None, None, np.array([0, 1, 0]), None, None, lams=np.array(lams))


def test_convergence_runs_from_the_start_to_the_last_step(ax):
    assert jp.plot.convergence({"a": solve(), "b": solve(0)}, ax, x="products") is ax
    assert_array_equal(ax.lines[0].get_xydata(), [[0, 8], [5, 4], [9, 2]])
    assert_array_equal(ax.lines[1].get_xydata(), [[0, 2]])
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "b"]


def test_convergence_draws_each_solve_of_a_batch(ax):
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), solve(1), solve(2))
    jp.plot.convergence(batch, ax, y="fun")
    assert [len(line.get_xdata()) for line in ax.lines] == [2, 3]


def test_errors_say_what_to_do(ax):
    with pytest.raises(ValueError, match="history=True"):
        jp.plot.convergence(solve()._replace(history=None), ax)
    with pytest.raises(ValueError, match="products"):
        jp.plot.convergence(solve(), ax, x="time")
    with pytest.raises(TypeError, match="path"):
        jp.plot.path(solve(), ax)


def test_path_leaves_out_failures_and_coordinates_that_stay_zero(ax):
    jp.plot.path(fits((4.0, 2.0, 0.0)), ax, labels=["b", "w0", "w1"])
    assert [line.get_label() for line in ax.lines[1:]] == ["b", "w1"]
    assert_array_equal(ax.lines[2].get_ydata(), [0, NAN, 6])
    assert ax.get_xscale() == "symlog"


@pytest.mark.parametrize("name", ["cross_validation", "path"])
def test_the_chosen_lam_is_marked(ax, name):
    losses = np.array([[1.0, 1, 2], [3, 2.5, 4]])
    getattr(jp.plot, name)(jp.CrossValidation(2.0, None, losses, losses.mean(0), None, fits()), ax)
    assert_array_equal(ax.lines[-1].get_xdata(), [2, 2])
    assert_array_equal(ax.lines[-2].get_xdata(), [4, 4])


def test_optional_dependencies_load_only_on_use():
    code = "import sys, jaxprox; assert not {'matplotlib', 'sklearn'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert not hasattr(jp, "nothing")
