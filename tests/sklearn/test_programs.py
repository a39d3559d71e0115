"""How often the estimators compile a solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import Lasso, LinearRegression

from jaxprox.loop.state import Setup
from jaxprox.sklearn import GLMRegressor, LogisticClassifier
from jaxprox.sklearn.padding import padded_shape

pytestmark = pytest.mark.filterwarnings("error::jaxprox.ConvergenceWarning")


def data(rows, columns, density=None):
    rng = np.random.default_rng(rows)
    X = rng.normal(size=(rows, columns))
    X = X if density is None else sparse.csr_array(X * (rng.random(X.shape) < density))
    return X, X @ (np.arange(columns) < 3) + rng.normal(size=rows)


@pytest.mark.parametrize(
    ("shapes", "density"),
    [
        ([(3100, 12), (4000, 25), (3500, 9)], None),
        pytest.param([(70, 1100), (110, 1500), (90, 1300)], None, marks=pytest.mark.slow),
        pytest.param([(2500, 400), (2700, 420), (2800, 430)], 0.05, marks=pytest.mark.slow),
    ],
    ids=["tall", "wide", "sparse"],
)
def test_nearby_sizes_share_a_program(shapes, density, compilations):
    first, *others = (data(*shape, density) for shape in shapes)
    GLMRegressor(0.02).fit(*first)
    before = compilations()
    for X, y in others:
        model = GLMRegressor(0.03).fit(X, y, offset=np.ones(len(y)))
        assert compilations() == before
        peer = Lasso(0.03, tol=1e-12, max_iter=10**5).fit(X, y - 1)
        assert_allclose(model.coef_, peer.coef_, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "density"), [((2100, 300), None), ((2500, 400), 0.05)])
def test_padding_does_no_harm_without_a_penalty(shape, density):
    X, y = data(*shape, density)
    peer = LinearRegression().fit(X.toarray() if density else X, y)
    assert_allclose(GLMRegressor(0).fit(X, y).coef_, peer.coef_, atol=1e-6)


def test_cross_validation_compiles_one_solver(compilations, monkeypatch):
    set_up, traced = Setup.of, []
    monkeypatch.setattr(Setup, "of", lambda *args: traced.append(args) or set_up(*args))
    model = LogisticClassifier("cv", alphas=7, cv=3)
    (X, y), (other_X, other_y) = data(90, 5), data(140, 20)
    before = compilations()
    model.fit(X, y > 0)
    after = compilations()
    # The other programs are the intercept's slope, lambda_max, and a cast or two.
    assert len(traced) == 1 and 1 <= after - before <= 5
    model.set_params(l1_ratio=0.5, class_weight="balanced").fit(other_X, other_y > 0)
    assert compilations() == after


def test_padding_is_bounded():
    sizes = np.unique(np.geomspace(1, 10**7, 150).astype(int)).tolist()
    for rows in sizes:
        for columns in sizes:
            height, width = padded_shape(rows, columns, 1)
            assert height >= rows and width >= columns
            assert height * width <= 2**22 or (height < 1.25 * rows and width < 1.25 * columns)
    assert len({padded_shape(rows, 500, 1) for rows in range(10_000, 20_000)}) <= 5
