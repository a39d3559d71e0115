"""What must not appear in a program for a GPU. Each function yields the faults that it finds."""

import re


def lowering_faults(text, dtype):
    """In StableHLO: products that may keep only ten bits, and float64 arrays in a float32 solve."""
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    if rough := [line for line in products if line.count("HIGHEST") != 2]:
        yield f"{len(rough)} products are not at the highest precision"
    arithmetic = r"\.(add|subtract|multiply|divide|dot_general) .*tensor<[\dx]+xf64>"
    if dtype == "float32" and re.search(arithmetic, text):
        yield "has arithmetic on float64 arrays"


def host_calls(text):
    """In StableHLO or compiled HLO: calls to anything but NVIDIA's libraries, and transfers."""
    targets = re.findall(r'custom_call(?: @|_target=")([\w.$]+)', text)
    for target in sorted(set(targets)):
        if not target.lstrip("_").startswith(("cu", "mhlo.topk")):
            yield f"calls {target}"
    if re.search(r"[ .](infeed|outfeed|send|recv)\"?\(", text):
        yield "exchanges data with the host"
