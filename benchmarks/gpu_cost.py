"""What a JAX function would cost on an H100, counted without one.

    cost(jax.vmap(solve), starts)  # Cost(launches=..., waits=..., gigabytes=..., ms=...)

XLA's real GPU compiler builds the program, which gives the kernels in each loop and branch. The
same program, on its accelerator branches, runs on the CPU, which gives how often each is entered.
`ms` is a model made from those counts, not a measurement: use it to compare programs.

It needs the `gpu` extra, and the CUDA toolkit's `ptxas` on PATH.
"""

import collections
import itertools
import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")

import jax
from jax import lax
from jax.experimental import topologies

# Assumed: microseconds for a launch and for a predicate read by the host; bytes a microsecond.
LAUNCH, WAIT, BANDWIDTH = 2.5, 10.0, 2.5e6
CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
KERNELS = {
    "fusion",
    "copy",
    "custom-call",
    "sort",
    "scatter",
    "dot",
    "cholesky",
    "triangular-solve",
}


class Cost(NamedTuple):
    launches: int
    waits: int
    gigabytes: float
    ms: float


def relabelled(function: Callable[..., Any], args: Any, enter: Callable[[Any], Any]) -> Any:
    """`function` on its accelerator branches, with `enter(label)` called in each body."""
    program, labels = jax.make_jaxpr(function)(*args), itertools.count()

    def body(closed: Any, label: Any, *constants: Any) -> Callable[..., Any]:
        def run(*values: Any) -> Any:
            enter(label)
            return evaluate(closed, *constants, *values)

        return run

    def control_flow(name: str, p: Any, values: list[Any], label: int) -> Any:
        if name == "cond":
            branches = [body(b, (label, i)) for i, b in enumerate(p["branches"])]
            return lax.switch(values[0], branches, *values[1:])
        a, b = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        step = body(p["body_jaxpr"], (label, 0), *values[a:b])

        def test(carry: Any) -> Any:
            return evaluate(p["cond_jaxpr"], *values[:a], *carry)[0]

        def masked(carry: Any) -> Any:
            # Under vmap the predicate has lanes, and finished ones keep their state.
            going = test(carry)
            if not going.ndim:
                return list(step(*carry))
            return [
                lax.select(lax.broadcast_in_dim(going, new.shape, range(going.ndim)), new, old)
                for new, old in zip(step(*carry), carry, strict=True)
            ]

        return lax.while_loop(lambda carry: test(carry).any(), masked, list(values[b:]))

    def evaluate(closed: Any, *inputs: Any) -> list[Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        given = [*getattr(closed, "consts", ()), *inputs]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Any) -> Any:
            return atom.val if hasattr(atom, "val") else known[atom]

        for eqn in jaxpr.eqns:
            name, p, values = eqn.primitive.name, eqn.params, [read(atom) for atom in eqn.invars]
            if name == "cond" and p.get("branches_platforms"):
                index = next(
                    i for i, on in enumerate(p["branches_platforms"]) if not on or "cuda" in on
                )
                outputs = evaluate(p["branches"][index], *values[1:])
            elif name in CALLS:
                outputs = evaluate(
                    next(p[k] for k in ("jaxpr", "call_jaxpr", "call") if k in p), *values
                )
            elif name in ("while", "cond"):
                label = next(labels)
                with jax.named_scope(f"flow{label}_"):
                    outputs = control_flow(name, p, values, label)
            elif name == "scan":
                inner = jax.make_jaxpr(lambda *v, p=p: evaluate(p["jaxpr"], *v))(
                    *p["jaxpr"].in_avals
                )
                outputs = eqn.primitive.bind(*values, **{**p, "jaxpr": inner})
            else:
                outputs = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(p))
                outputs = outputs if eqn.primitive.multiple_results else [outputs]
            known.update(zip(eqn.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    return jax.jit(lambda *args: evaluate(program, *jax.tree.leaves(args)))


def size(shapes: str) -> int:
    """The bytes in a piece of HLO text such as `(f32[8,2]{1,0}, pred[8]{0})`."""
    found = re.findall(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]", shapes)

    def width(kind: str) -> int:
        return 1 if kind == "pred" else int(re.sub(r"\D", "", kind)) // 8

    return sum(
        width(kind) * math.prod(int(d) for d in dims.split(",") if d) for kind, dims in found
    )


def compiled_text(jitted: Any, *args: Any) -> str:
    """The optimised HLO of a jitted function, for one H100."""
    config = Path(__file__).with_name("h100.txtpb").read_text()
    gpu = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    there = jax.NamedSharding(jax.sharding.Mesh(gpu.devices, "gpu"), jax.P())
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), args)
    return jitted.lower(*shapes).compile().as_text()


def computations(text: str) -> dict[str, list[tuple[str, ...]]]:
    """The lines of each, as name, shape, operation, operands and the rest."""
    blocks = re.findall(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    line = r"%(\S+) = (.*?) ([a-z-]+)\((.*?)\)(.*)"
    return {name: re.findall(line, block) for name, block in blocks}


def cost(function: Callable[..., Any], *args: Any) -> Cost:
    entered, total = collections.Counter(), collections.Counter()

    def count(label: Any) -> None:
        jax.debug.callback(lambda: entered.update([label]))

    jax.block_until_ready(relabelled(function, args, count)(*args))
    jax.effects_barrier()
    text = compiled_text(relabelled(function, args, lambda label: None), *args)
    blocks = computations(text)

    def visit(block: str, times: int) -> None:
        lines = blocks[block]
        sizes = {name: size(shape) for name, shape, *_ in lines}
        for name, _, op, operands, rest in lines:
            label = [int(n) for n in re.findall(r"flow(\d+)_", rest)][-1:]
            if op in KERNELS:
                moved = sizes[name] + sum(sizes[o] for o in re.findall(r"%([^\s,]+)", operands))
                sliced = "dynamic" in name and "slice" in name  # It touches one slice alone.
                total.update(launches=times, bytes=0 if sliced else times * moved)
            elif op == "while":
                fixed = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                trips = times * int(fixed[1]) if fixed else entered[label[0], 0]
                visit(re.search(r"body=%([^\s,]+)", rest)[1], trips)
                if not fixed:
                    visit(re.search(r"condition=%([^\s,]+)", rest)[1], trips + times)
                    total.update(waits=trips + times)
            elif op == "conditional":
                total.update(waits=times)
                for i, branch in enumerate(
                    re.findall(r"%([^\s,}]+)", re.split("control-pre|metadata", rest)[0])
                ):
                    visit(branch, entered[label[0], i])
            elif op == "call":
                visit(re.search(r"to_apply=%([^\s,]+)", rest)[1], times)

    visit(re.search(r"^ENTRY %(\S+)", text, re.M)[1], 1)
    micros = total["launches"] * LAUNCH + total["waits"] * WAIT + total["bytes"] / BANDWIDTH
    return Cost(
        total["launches"], total["waits"], round(total["bytes"] / 1e9, 2), round(micros / 1e3, 1)
    )
