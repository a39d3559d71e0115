"""XLA's GPU compiler, aimed at a description of a device. It needs no GPU and no driver."""

from typing import NamedTuple

import jax
from jax.experimental import topologies

KIB, MIB, GIB = 2**10, 2**20, 2**30


class Card(NamedTuple):
    """What the compiler asks of a device. Sizes are in bytes."""

    name: str
    capability: tuple[int, int]
    cores: int
    threads_per_core: int
    shared_per_core: int
    shared_per_block: int
    cache: int
    memory: int
    bandwidth: int


T4 = Card("T4", (7, 5), 40, 1024, 64 * KIB, 64 * KIB, 4 * MIB, 15 * GIB, 320 * 10**9)
A100 = Card("A100", (8, 0), 108, 2048, 164 * KIB, 163 * KIB, 40 * MIB, 39 * GIB, 1555 * 10**9)

# Tuning kernels, and sizing the scratch space of CUB's sort, would both run code on the device.
WITHOUT_A_DEVICE = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"


def describe(card):
    """The card as the text of XLA's `GpuTargetConfigProto`."""
    major, minor = card.capability
    fields = {
        "cuda_compute_capability": f"{{ major: {major} minor: {minor} }}",
        "core_count": card.cores,
        "fpus_per_core": 64,
        "clock_rate_ghz": 1.4,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": card.threads_per_core,
        "registers_per_block_limit": 64 * KIB,
        "registers_per_core_limit": 64 * KIB,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "shared_memory_per_block": 48 * KIB,
        "shared_memory_per_block_optin": card.shared_per_block,
        "shared_memory_per_core": card.shared_per_core,
        "l2_cache_size": card.cache,
        "device_memory_size": card.memory,
        "memory_bandwidth": card.bandwidth,
    }
    hardware = " ".join(f"{name}: {value}" for name, value in fields.items())
    return (
        f'platform_name: "CUDA" device_description_str: "{card.name}" '
        f"gpu_device_info {{ {hardware} }} "
        "runtime_version { major: 12 minor: 9 } dnn_version_info { major: 9 minor: 8 }"
    )


def imagined_device(card):
    """A device that programs can be compiled for, but not run on."""
    options = {"platform": "cuda", "target_config": describe(card), "topology": "1x1x1"}
    return topologies.get_topology_desc(**options).devices[0]


def lower_for(card, function, arguments):
    """`function`, lowered for arrays like `arguments` on the card."""
    sharding = jax.sharding.SingleDeviceSharding(imagined_device(card))
    specs = jax.tree.map(
        lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding), arguments
    )
    return jax.jit(function).lower(*specs)
