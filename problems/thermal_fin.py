"""A heat sink: steady conduction in a post with four fins, by finite volumes on three meshes.

The geometry is that of Maday, Patera and co-workers' thermal fin. A post 1 wide and 4 high takes
unit heat flux through its root. Each unit of its height ends in a fin 0.25 thick that reaches 2.5
to either side. Every other surface loses heat in proportion to the Biot number:

    −∇·(k ∇u) = 0,      −k ∂u/∂n = Bi u.

The post has k = 1. A design sets each fin's conductivity and the Biot number, and the objective
adds to the root's mean temperature a price for both. The prices are ours, chosen so that the
optimum lies inside the bounds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from mfbo_ray import Fidelity, FidelityRange, Integer, Problem, Real

#: Cells across a fin's thickness.
MESHES = {"coarse": 1, "medium": 6, "fine": 24}
_MATERIAL_PRICE, _COOLING_PRICE = 0.02, 2.0


def root_temperature(conductivities: Sequence[float], biot: float, cells: int) -> float:
    """The mean temperature over the root of the post. By symmetry only the right half is solved."""
    h = 0.25 / cells
    k = np.zeros((16 * cells, 12 * cells))  # Rows run upwards. Air is 0.
    k[:, : 2 * cells] = 1
    for fin, conductivity in enumerate(conductivities):
        k[(4 * fin + 3) * cells : (4 * fin + 4) * cells, 2 * cells :] = conductivity
    solid = k > 0
    index = np.cumsum(solid).reshape(k.shape) - 1
    size = int(solid.sum())

    # Between square cells, the conductance is the harmonic mean of their conductivities.
    links = scipy.sparse.coo_array((size, size))
    for a, b in ((np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])):
        both = solid[a] & solid[b]
        conductance = 2 / (1 / k[a][both] + 1 / k[b][both])
        links = links + scipy.sparse.coo_array((conductance, (index[a][both], index[b][both])), (size, size))
    links = links + links.T

    # An exposed face passes heat through half a cell and then the film, in series.
    air = np.pad(~solid, 1, constant_values=True).astype(int)
    air[0], air[:, 0] = 0, 0  # The root, and the plane of symmetry.
    faces = (air[:-2, 1:-1] + air[2:, 1:-1] + air[1:-1, :-2] + air[1:-1, 2:])[solid]
    losses = faces * h / (1 / biot + h / (2 * k[solid]))

    root = index[0, : 2 * cells]
    heat = np.zeros(size)
    heat[root] = h
    matrix = scipy.sparse.diags_array(links.sum(1) + losses) - links
    temperature = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A").solve(heat)
    return float(temperature[root].mean() + h / 2)  # From the cells' centres down to the root.


def simulate(x: Mapping[str, float], fidelity: str | Mapping[str, int]) -> dict[str, float]:
    conductivities = [x[f"k{fin}"] for fin in range(1, 5)]
    cells = MESHES[fidelity] if isinstance(fidelity, str) else fidelity["cells"]
    temperature = root_temperature(conductivities, x["biot"], cells)
    price = _MATERIAL_PRICE * sum(conductivities) + _COOLING_PRICE * x["biot"]
    return {"value": temperature + price, "temperature": temperature, "price": price}


thermal_fin = Problem(
    variables={
        **{f"k{fin}": Real(0.1, 10, log=True) for fin in range(1, 5)},
        "biot": Real(0.01, 1, log=True),
    },
    fidelities=[Fidelity("coarse", cost=0.03), Fidelity("medium", cost=0.1), Fidelity("fine", cost=1)],
    evaluate=simulate,
    name="thermal-fin",
    description="A heat sink's temperature plus its price: a PDE on three meshes",
    budget=10,
)


def _mesh_cost(fidelity: Mapping[str, int]) -> float:
    """A fixed part, and one that grows with the number of cells."""
    return round(0.03 + 0.97 * (fidelity["cells"] / 24) ** 2, 4)


thermal_fin_mesh = replace(
    thermal_fin,
    fidelities=FidelityRange({"cells": Integer(1, 24, log=True)}, {"cells": 24}, _mesh_cost),
    name="thermal-fin-mesh",
    description="thermal-fin with the mesh size as a knob",
)
