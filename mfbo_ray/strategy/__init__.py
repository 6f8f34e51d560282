"""The built-in fidelity rules, batch rules and searches, and the bases of one's own rules."""

from mfbo_ray.proposal.parts import BatchRule, FidelityRule
from mfbo_ray.strategy.batch import Believer, Joint, Liar, Penalize
from mfbo_ray.strategy.fidelity.cost_weighted import Correlation, PerCost, VarianceRatio
from mfbo_ray.strategy.fidelity.sequential import AllLevels, Boca, Nested, TargetOnly, VarianceRule
from mfbo_ray.strategy.search.additive import Additive
from mfbo_ray.strategy.search.model_management import ModelManagement
from mfbo_ray.strategy.search.nonlinear_embedding import NonlinearEmbedding
from mfbo_ray.strategy.search.subspace import ActiveSubspace, Embedding
from mfbo_ray.strategy.search.turbo import Turbo
from mfbo_ray.strategy.search.whole_space import GlobalSearch

__all__ = [
    "ActiveSubspace",
    "Additive",
    "AllLevels",
    "BatchRule",
    "Believer",
    "Boca",
    "Correlation",
    "Embedding",
    "FidelityRule",
    "GlobalSearch",
    "Joint",
    "Liar",
    "ModelManagement",
    "Nested",
    "NonlinearEmbedding",
    "Penalize",
    "PerCost",
    "TargetOnly",
    "Turbo",
    "VarianceRatio",
    "VarianceRule",
]
