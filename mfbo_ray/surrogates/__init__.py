"""The built-in surrogate models, and `NAMED`, which maps the name of each to its class.

A surrogate holds options, and its `fit` returns a posterior. `base` defines both interfaces. "The review",
whose equations the models cite, is Do and Zhang's review of multi-fidelity Bayesian optimization.
"""

from mfbo_ray.surrogates.models.autoregressive import AR1
from mfbo_ray.surrogates.models.bayesian_hierarchical import Bayesian
from mfbo_ray.surrogates.models.deep_gp import Deep
from mfbo_ray.surrogates.models.graph import Graph
from mfbo_ray.surrogates.models.hierarchical_kriging import Hierarchical
from mfbo_ray.surrogates.models.input_augmented import Compound, Continuous, Hypersphere, Latent
from mfbo_ray.surrogates.models.lmc import LMC
from mfbo_ray.surrogates.models.miso import MISO
from mfbo_ray.surrogates.models.nargp import NARGP
from mfbo_ray.surrogates.models.recursive_cokriging import Recursive, RecursiveGraph
from mfbo_ray.surrogates.models.single_fidelity import GP
from mfbo_ray.surrogates.models.space_mapping import SpaceMapping

NAMED: dict[str, type] = {
    "gp": GP,
    "ar1": AR1,
    "lmc": LMC,
    "graph": Graph,
    "miso": MISO,
    "continuous": Continuous,
    "hypersphere": Hypersphere,
    "compound": Compound,
    "latent": Latent,
    "hierarchical": Hierarchical,
    "recursive": Recursive,
    "recursive-graph": RecursiveGraph,
    "nargp": NARGP,
    "bayesian": Bayesian,
    "deep": Deep,
    "space-mapping": SpaceMapping,
}

__all__ = [
    "AR1",
    "GP",
    "LMC",
    "MISO",
    "NARGP",
    "Bayesian",
    "Compound",
    "Continuous",
    "Deep",
    "Graph",
    "Hierarchical",
    "Hypersphere",
    "Latent",
    "Recursive",
    "RecursiveGraph",
    "SpaceMapping",
]
