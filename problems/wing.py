"""An airliner's wing on OpenAeroStruct: a vortex lattice coupled to a tubular spar, on two meshes.

The aircraft is NASA's Common Research Model, with the figures of OpenAeroStruct's aerostructural example.
Far from trim the range equation has a pole, so the fuel runs from negative values to 1e9 kg.
"""

import contextlib
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from mfbo_ray import Fidelity, InputError, Limit, Problem, Real

#: Nodes along the span and along the chord.
_MESHES = {"coarse": (5, 2), "fine": (21, 3)}
_TWISTS, _WALLS = [f"twist{i}" for i in range(5)], [f"wall{i}" for i in range(3)]
_CRUISE: dict[str, tuple[Any, str | None]] = {
    "alpha": (5.0, "deg"),
    "v": (248.136, "m/s"),
    "speed_of_sound": (295.4, "m/s"),
    "Mach_number": (0.84, None),
    "rho": (0.38, "kg/m**3"),
    "re": (1e6, "1/m"),
    "CT": (9.80665 * 17e-6, "1/s"),
    "R": (11.165e6, "m"),
    "W0": (1.2e5, "kg"),
    "load_factor": (1.0, None),
    "empty_cg": (np.zeros(3), "m"),
}
_SURFACE = {
    "name": "wing",
    "symmetry": True,
    "S_ref_type": "wetted",
    "CL0": 0.0,
    "CD0": 0.015,
    "k_lam": 0.05,
    "t_over_c_cp": np.array([0.15]),
    "c_max_t": 0.303,
    "with_viscous": True,
    "with_wave": False,
    "fem_model_type": "tube",
    "fem_origin": 0.35,
    "E": 70e9,
    "G": 30e9,
    "yield": 500e6,
    "safety_factor": 2.5,
    "mrho": 3e3,
    "wing_weight_ratio": 2.0,
    "struct_weight_relief": False,
    "distributed_fuel_weight": False,
    "exact_failure_constraint": False,
}
#: Which outputs of the geometry each part of the flight point takes.
_CONNECTIONS = {
    "coupled.wing.": ["mesh", "nodes", "local_stiff_transformed"],
    "wing_perf.": ["nodes", "radius", "thickness", "t_over_c"],
    "total_perf.wing_": ["cg_location", "structural_mass"],
}
#: The model's name for each output, and for the variables in their order.
_OUTPUTS = {
    "fuel": "point.fuelburn",
    "failure": "point.wing_perf.failure",
    "intersects": "point.wing_perf.thickness_intersects",
    "trim": "point.L_equals_W",
}
_INPUTS = {"wing.twist_cp": _TWISTS, "wing.thickness_cp": _WALLS, "alpha": ["alpha"]}
#: The design from which OpenAeroStruct's example starts.
START = dict(
    zip(
        [*_TWISTS, *_WALLS, "alpha"],
        [-3.75, -2.0301, -0.9436, 1.5252, 6.7166, 0.1, 0.2, 0.3, 5.0],
        strict=True,
    )
)


def _model(fidelity: str) -> Any:
    import openmdao.api as om
    from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint
    from openaerostruct.meshing.mesh_generator import generate_mesh

    span, chord = _MESHES[fidelity]
    mesh, twist = generate_mesh(
        {"wing_type": "CRM", "symmetry": True, "num_y": span, "num_x": chord, "num_twist_cp": len(_TWISTS)}
    )
    surface = _SURFACE | {"mesh": mesh, "twist_cp": twist, "thickness_cp": np.full(len(_WALLS), 0.1)}
    model, cruise = om.Problem(reports=False), om.IndepVarComp()
    for name, (value, units) in _CRUISE.items():
        cruise.add_output(name, val=value, units=units)
    model.model.add_subsystem("cruise", cruise, promotes=["*"])
    model.model.add_subsystem("wing", AerostructGeometry(surface=surface))
    model.model.add_subsystem("point", AerostructPoint(surfaces=[surface]), promotes_inputs=list(_CRUISE))
    for part, names in _CONNECTIONS.items():
        for name in names:
            model.model.connect(f"wing.{name}", f"point.{part}{name}")
    model.setup(mode="rev")
    model.set_solver_print(-1)
    return model


#: Setting a model up takes longer than solving it.
_models = cache(_model)


def _solve(x: Mapping[str, float], fidelity: str, adjoints: bool = False) -> dict[str, Any]:
    # Importing OpenMDAO puts a filter of its own first, so what passes that is recorded and dropped.
    with warnings.catch_warnings(record=True), contextlib.ExitStack() as on_error:
        warnings.simplefilter("ignore")
        on_error.callback(_models.cache_clear)  # A state that has diverged would spoil the next run.
        model = _models(fidelity)
        for path, names in _INPUTS.items():
            model[path] = [x[name] for name in names]
        model.run_model()
        answer: dict[str, Any] = {name: float(model[path].max()) for name, path in _OUTPUTS.items()}
        if adjoints:
            totals = model.compute_totals(list(_OUTPUTS.values()), list(_INPUTS))
            # `intersects` is the worst of the spar's elements, and so has that element's gradient.
            answer["gradient"] = {
                output: {
                    name: float(slope)
                    for variable, names in _INPUTS.items()
                    for name, slope in zip(names, totals[path, variable][model[path].argmax()], strict=True)
                }
                for output, path in _OUTPUTS.items()
            }
        on_error.pop_all()
    return answer


def wing() -> Problem:
    """The least fuel in kg, by twist and angle of attack in degrees and the spar's walls in metres."""
    if find_spec("openaerostruct") is None:
        raise InputError("wing needs OpenAeroStruct. In a clone, run: pip install '.[wing]'")
    return Problem(
        {
            **dict.fromkeys(_TWISTS, Real(-10, 15)),
            **dict.fromkeys(_WALLS, Real(0.01, 0.5)),
            "alpha": Real(-10, 10),
        },
        [Fidelity("coarse", 0.1), Fidelity("fine", 1)],
        _solve,
        objectives={"fuel": "min"},
        constraints={"failure": Limit(max=0), "intersects": Limit(max=0), "trim": Limit(min=-0.01, max=0.01)},
        name="wing",
        description="An airliner's fuel, within the spar's strength and in trim, on OpenAeroStruct",
        budget=60,
    )


def wing_adjoint() -> Problem:
    """`wing`, whose runs also give the gradient of every output by the adjoint method, at no extra cost."""
    return replace(
        wing(),
        evaluate=partial(_solve, adjoints=True),
        name="wing-adjoint",
        description="The wing, with the adjoint gradients of all its outputs",
        budget=16,
    )
