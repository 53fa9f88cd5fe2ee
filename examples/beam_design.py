"""Design the cheapest welded beam that carries its load, from many starts.

The problem is Ragsdell and Phillips's, in inches and pounds. No constraint needs scaling.
"""

import jax
import jax.numpy as jnp
from jax import Array

import jaxopt_local as jo

LOAD, SPAN, YOUNG, SHEAR = 6000.0, 14.0, 30e6, 12e6
Design = dict[str, Array]


def cost(d: Design) -> Array:
    bar = 0.04811 * d["height"] * d["width"] * (SPAN + d["seam"])
    return 1.10471 * d["weld"] ** 2 * d["seam"] + bar


def responses(d: Design) -> dict[str, Array]:
    weld, seam, height, width = d["weld"], d["seam"], d["height"], d["width"]
    arm = jnp.hypot(seam, weld + height) / 2
    polar = 8**0.5 * weld * seam * (seam**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = LOAD / (2**0.5 * weld * seam), LOAD * (SPAN + seam / 2) * arm / polar
    slender = 1 - height / (4 * SPAN) * (YOUNG / SHEAR) ** 0.5
    return {
        "shear": jnp.sqrt(direct**2 + direct * twist * seam / arm + twist**2),
        "bending": 6 * LOAD * SPAN / (width * height**2),
        "sag": 4 * LOAD * SPAN**3 / (YOUNG * height**3 * width),
        "buckling": 4.013 * YOUNG * height * width**3 / (6 * SPAN**2) * slender,
        "overhang": weld - width,
    }


def main() -> float:
    limits = jo.Constraint(
        responses,
        lower={"buckling": LOAD},
        upper={"shear": 13_600, "bending": 30_000, "sag": 0.25, "overhang": 0},
    )
    box = jo.Bounds(
        {"weld": 0.125, "seam": 0.1, "height": 0.1, "width": 0.1},
        {"weld": 2.0, "seam": 10.0, "height": 10.0, "width": 2.0},
    )
    result = jo.multistart(cost, 32, bounds=box, constraints=limits, key=jax.random.key(0))
    print(result)
    print(f"1,000 psi more of shear would save {-1000 * result.multipliers[0]['shear']:.3f}")
    return float(result.fun)


if __name__ == "__main__":
    main()
