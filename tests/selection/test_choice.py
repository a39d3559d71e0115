"""The one-standard-error rule, on made-up losses so that no solver is compiled."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import jaxprox as jp

NAN = np.nan
LAMS = np.array([2.0, 8.0, 4.0, 1.0, 16.0])
LOSSES = np.array([[1.0, 3, 2.4, 2, 0], [2, 3, 2.4, 2, NAN], [3, 3, 2.7, 2.3, 0], [NAN] * 5])


def validation(losses):
    path = jp.Path(None, None, None, None, None, None, lams=LAMS)
    return jp.CrossValidation(None, None, losses, losses[:3].mean(axis=0), None, path)


def test_the_rule_goes_by_the_folds_used_and_by_size_not_order():
    found = validation(LOSSES)
    assert_allclose(found.standard_error, stats.sem(LOSSES[:3]))
    assert found.lam_1se == 4


def test_a_batch_has_an_answer_for_each_problem():
    alone = validation(LOSSES)._replace(losses=np.where(np.arange(4)[:, None] > 0, NAN, LOSSES))
    cases = validation(LOSSES), alone._replace(mean_loss=LOSSES[1] + LAMS), validation(NAN * LOSSES)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)
    assert_allclose(batch.lam_1se, [4, 1, NAN])
    assert_allclose(jax.jit(jax.vmap(lambda found: found.lam_1se))(batch), [4, 1, NAN])
    assert np.isnan(batch.standard_error[1:]).all()
