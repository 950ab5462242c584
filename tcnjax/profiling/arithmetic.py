"""The arithmetic of a traced program. XLA's own count takes a loop's body only once."""

import math
import re
from functools import cache
from typing import Any

import jax


def flops(jaxpr: Any) -> int:
    """Multiplications and additions in its products and convolutions, for all turns of a scan.

    A loop whose turns are not known ahead counts once.
    """
    total = 0
    for step in jaxpr.eqns:
        name, settings = step.primitive.name, step.params
        if name == "dot_general":
            summed = settings["dimension_numbers"][0][0]
            terms = math.prod(step.invars[0].aval.shape[axis] for axis in summed)
            total += 2 * step.outvars[0].aval.size * terms
        elif name == "conv_general_dilated":
            kernel = step.invars[1].aval
            outputs = kernel.shape[settings["dimension_numbers"].rhs_spec[0]]
            total += 2 * step.outvars[0].aval.size * kernel.size // outputs
        else:
            inner = (x for x in jax.tree.leaves(list(settings.values())) if hasattr(x, "eqns"))
            total += (settings["length"] if name == "scan" else 1) * sum(map(flops, inner))
    return total


def operations(stablehlo: str) -> int:
    """Those that the compiler is given, with each call counted in full. An unrolled loop calls its
    body many times, and the compiler works on each copy; a loop's body counts once."""
    _, *parts = re.split(r'func\.func (?:public |private )?@("[^"]*"|[^(]+)', stablehlo)
    bodies = dict(zip(parts[::2], parts[1::2], strict=True))

    @cache
    def count(name: str) -> int:
        calls = re.findall(r'call @("[^"]*"|[^(]+)\(', re.sub(r"custom_call @", "", bodies[name]))
        return len(re.findall(r'= "?stablehlo\.', bodies[name])) + sum(map(count, calls))

    return count("main")


def planned_bytes(compiled: Any) -> int:
    """The memory that the compiler plans for a program on one device."""
    memory = compiled.memory_analysis()
    held = sum(getattr(memory, f"{part}_size_in_bytes") for part in ("argument", "output", "temp"))
    return held - memory.alias_size_in_bytes
