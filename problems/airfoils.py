"""The airfoil problems of Do and Zhang's review (section 6.2 and Appendix D), on XFOIL.

The objective is minus the weighted lift-to-drag ratio over four operating conditions. The cheap
level runs only the first.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mfbo_ray import Fidelity, Limit, Problem, Real
from mfbo_ray.simulators.base import Run, Simulator

from . import xfoil

CONDITIONS = [
    xfoil.Condition(mach, alpha, 6.3e6) for mach, alpha in ((0.5, 2), (0.55, 2.2), (0.5, 2.5), (0.55, 2))
]
_WEIGHTS = {"low": [1.0], "high": [0.4, 0.2, 0.2, 0.2]}
_CHORD = (1 - np.cos(np.linspace(0, math.pi, 81))) / 2


def _outline(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Two surfaces (2, n) from the leading edge back, as one loop of points."""
    return np.concatenate([upper.T[::-1], lower.T[1:]])


def naca4_outline(x: Mapping[str, float]) -> np.ndarray:
    """The outline of a NACA four-digit airfoil, with an open trailing edge.

    The review prints the second and third coefficients without their signs.
    """
    camber, crest, s = x["c_max"], x["x_max"], _CHORD
    half = x["t_max"] / 0.2 * (0.2969 * s**0.5 - 0.126 * s - 0.3516 * s**2 + 0.2843 * s**3 - 0.1015 * s**4)
    reach = np.where(
        s < crest, crest, 1 - crest
    )  # Never 0: with the crest at the nose, nothing is before it.
    mean = camber * (1 - ((s - crest) / reach) ** 2)
    angle = np.arctan(2 * camber * (crest - s) / reach / reach.clip(1e-9))
    offset = half * np.array([-np.sin(angle), np.cos(angle)])
    return _outline(np.array([s, mean]) + offset, np.array([s, mean]) - offset)


def parsec_outline(x: Mapping[str, float]) -> np.ndarray:
    """The outline of a PARSEC airfoil, with a closed trailing edge. Its angles are in degrees."""
    powers = np.arange(6) + 0.5

    def surface(side: int, crest: float, height: float, curvature: float) -> np.ndarray:
        equations = [
            (np.ones(6), x["y_te"]),
            (crest**powers, height),
            (powers, math.tan(math.radians(x["alpha_te"] - side * x["beta_te"] / 2))),
            (powers * crest ** (powers - 1), 0),
            (powers * (powers - 1) * crest ** (powers - 2), curvature),
            (np.eye(6)[0], side * math.sqrt(2 * x["r_le"])),
        ]
        coefficients = np.linalg.solve([row for row, _ in equations], [value for _, value in equations])
        return np.array([_CHORD, _CHORD[:, None] ** powers @ coefficients])

    return _outline(surface(1, x["x_up"], x["y_up"], x["k_up"]), surface(-1, x["x_lo"], x["y_lo"], x["k_lo"]))


@dataclass(frozen=True)
class _Airfoil(Simulator):
    outline: Callable[[Mapping[str, float]], np.ndarray]
    #: Whether it also gives the thickness, and the weighted lift, drag and pitching moment.
    detailed: bool = False

    def run(self, run: Run) -> dict[str, float]:
        outline, weights = self.outline(run.x), np.array(_WEIGHTS[run.fidelity])
        folders = [run.folder / f"condition-{number + 1}" for number in range(len(weights))]
        lift, drag, moment = np.transpose(
            list(map(partial(xfoil.coefficients, outline), CONDITIONS, folders))
        )
        outputs = {"value": -weights @ (lift / drag)}
        outputs |= {f"lift_to_drag_{number}": ratio for number, ratio in enumerate(lift / drag, start=1)}
        if self.detailed:
            outputs |= {"lift": weights @ lift, "drag": weights @ drag, "moment": weights @ moment}
            outputs["thickness"] = (outline[len(_CHORD) - 1 :: -1, 1] - outline[len(_CHORD) - 1 :, 1]).max()
        return {name: float(value) for name, value in outputs.items()}

    def check(self, problem: Problem, *, local: bool) -> None:
        if local:
            xfoil.require()


_FIDELITIES = [Fidelity("low", cost=0.25), Fidelity("high", cost=1)]

naca4 = Problem(
    variables={"c_max": Real(0, 0.08), "x_max": Real(0, 0.8), "t_max": Real(0.1, 0.25)},
    fidelities=_FIDELITIES,
    evaluate=_Airfoil(naca4_outline),
    name="naca4",
    description="Minus the lift-to-drag ratio of a NACA four-digit airfoil (needs XFOIL)",
    budget=30,
)

parsec = Problem(
    variables={
        "r_le": Real(0.005, 0.06),
        "x_up": Real(0.25, 0.5),
        "y_up": Real(0.05, 0.15),
        "k_up": Real(-1, -0.4),
        "x_lo": Real(0.35, 0.5),
        "y_lo": Real(-0.12, -0.04),
        "k_lo": Real(0.3, 1),
        "y_te": Real(-0.02, 0.02),
        "alpha_te": Real(-8, -3),
        "beta_te": Real(4, 8),
    },
    fidelities=_FIDELITIES,
    evaluate=_Airfoil(parsec_outline),
    name="parsec",
    description="Minus the lift-to-drag ratio of a PARSEC airfoil (needs XFOIL)",
    budget=60,
)

parsec_limits = replace(
    parsec,
    evaluate=_Airfoil(parsec_outline, detailed=True),
    constraints={"thickness": Limit(min=0.16), "moment": Limit(min=-0.1)},
    name="parsec-limits",
    description="parsec, with limits on thickness and pitching moment (needs XFOIL)",
)

naca4_front = replace(
    naca4,
    evaluate=_Airfoil(naca4_outline, detailed=True),
    objectives={"lift": "max", "drag": "min"},
    reference={"lift": 0.2, "drag": 0.01},
    name="naca4-front",
    description="Lift against drag of a NACA four-digit airfoil (needs XFOIL)",
)
