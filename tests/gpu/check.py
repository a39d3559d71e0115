"""Compile the solvers for a T4 and an A100, without either: `make test-gpu`. Nothing is run.

Each program is lowered in float32 for one card and in float64 for the other, and one of the two is
compiled. `--everywhere` compiles all four pairs.
"""

import argparse
import multiprocessing
import os
import re
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

from tests.gpu.compiler import A100, T4, WITHOUT_A_DEVICE, imagined_device, lower_for
from tests.gpu.programs import PROGRAMS
from tests.gpu.rules import host_calls, lowering_faults


def targets(position, everywhere):
    """The card and dtype of each check of the program at this position, and whether it compiles.

    Four neighbours compile the four pairs between them.
    """
    pairs = [(T4, "float32"), (A100, "float64"), (A100, "float32"), (T4, "float64")]
    if everywhere:
        return [(*pair, True) for pair in pairs]
    return [(*pairs[position % 4], True), (*pairs[position % 4 ^ 1], False)]


def memory_multiple(compiled, arguments):
    """The compiler's own account of arguments, results and temporaries, over the arguments."""
    usage = compiled.memory_analysis()
    total = usage.argument_size_in_bytes + usage.output_size_in_bytes + usage.temp_size_in_bytes
    return total / sum(leaf.nbytes for leaf in jax.tree.leaves(arguments))


def check(name, card, dtype, compiles):
    """Lower one program and return its faults. If it `compiles`, print a row about it too."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    build, allowed = PROGRAMS[name]
    function, arguments = build(np.dtype(dtype))
    lowered = lower_for(card, function, arguments)
    faults = [*lowering_faults(lowered.as_text(), dtype)]
    if compiles:
        compiled = lowered.compile()
        text, memory = compiled.as_text(), memory_multiple(compiled, arguments)
        fusions = len(re.findall(r" fusion\(", text))
        print(
            f"{name:22} {card.name:5} {dtype:8} {fusions:7} {memory:7.1f} {allowed:7}", flush=True
        )
        faults += host_calls(text)
        if memory > allowed:
            faults.append(f"needs {memory:.1f} times the memory of its arguments, not {allowed}")
    jax.clear_caches()
    return [f"{name}, {card.name}, {dtype}: {fault}" for fault in faults]


def start_the_compiler():
    """XLA and the plugin read these settings once, when they are first used."""
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {WITHOUT_A_DEVICE}"
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()
    try:
        imagined_device(T4)
    except (RuntimeError, NotImplementedError) as error:
        raise SystemExit(f"JAX's CUDA plugin did not load; run `make test-gpu`. {error}") from None


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.gpu.check", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PROGRAMS, default=PROGRAMS, metavar="PROGRAM")
    parser.add_argument("--everywhere", action="store_true", help="both dtypes on both cards")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    options = parser.parse_args()
    # The workers start it too, but a failure there would be reported only as a broken pool.
    start_the_compiler()
    print("XLA's notices that it finds no CUDA driver are expected.")
    header = f"{'program':22} {'card':5} {'dtype':8} {'fusions':>7} {'memory':>7} {'allowed':>7}"
    print(header, flush=True)
    cases = [
        (name, *target)
        for position, name in enumerate(PROGRAMS)
        if name in options.only
        for target in targets(position, options.everywhere)
    ]
    # A process that has started JAX must not be forked.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.jobs, context, initializer=start_the_compiler) as pool:
        checks = [pool.submit(check, *case) for case in cases]
        faults = [fault for each in checks for fault in each.result()]
    if faults:
        raise SystemExit("\n".join(faults))
    print(f"With JAX {jax.__version__}, all compile, call no host code and fit their memory.")


if __name__ == "__main__":
    main()
