"""Each kind of convex problem against Clarabel, with errors computed from x alone.

python -m benchmarks.constrained.accuracy [UNKNOWNS [DRAWS [FIRST_SEED]]]
"""

import sys
import warnings

import jax
import numpy as np

import jaxprox as jp
from benchmarks.constrained.convex_problems import KINDS


def main(unknowns: int = 60, draws: int = 10, first_seed: int = 1000) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for kind in KINDS:
        rows = []
        for seed in range(first_seed, first_seed + draws):
            case = kind(np.random.default_rng(seed), unknowns)
            result, value = jp.minimize(case.f, case.g, case.x0), case.reference()[0]
            objective, violation = case.certify(result.x)
            error = abs(objective - value) / abs(value)
            rows.append((not result.success, error, violation, result.stats.inner_steps))
        _, error, violation, steps = np.array(rows).max(axis=0)
        print(
            f"{kind.__name__:20} failures {sum(row[0] for row in rows)}, and at worst: objective "
            f"{error:.0e}, violation {violation:.0e}, Newton steps {steps:.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
