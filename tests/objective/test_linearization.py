import numpy as np
import pytest

from jaxprox.objective.linearization import weighted_gram


@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (4, 100), (7, 100), (3, 2000)])
def test_the_gram_matrix_by_sums_or_by_a_product(shape):
    rng = np.random.default_rng(0)
    columns, weights = rng.normal(size=shape), rng.random((1, shape[1]))
    expected = columns @ np.diag(weights[0]) @ columns.T
    np.testing.assert_allclose(weighted_gram(columns, weights), expected, atol=1e-11)
