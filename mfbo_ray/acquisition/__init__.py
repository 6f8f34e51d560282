"""Acquisition functions, which score designs under a posterior, and their optimizer."""

from mfbo_ray.acquisition.analytic import (
    AugmentedImprovement,
    LowerConfidenceBound,
    PosteriorMean,
    ProbabilityOfImprovement,
    WeightedImprovement,
)
from mfbo_ray.acquisition.base import Acquisition, Pointwise
from mfbo_ray.acquisition.constrained import ExpectedVolume, IntegratedImprovement, Lagrangian
from mfbo_ray.acquisition.entropy_search import EntropySearch, PredictiveEntropySearch
from mfbo_ray.acquisition.expected_improvement import ExpectedImprovement
from mfbo_ray.acquisition.front_improvement import EuclideanImprovement, SMetric
from mfbo_ray.acquisition.front_information import FrontEntropy, HypervolumeKnowledgeGradient
from mfbo_ray.acquisition.glasses import Glasses
from mfbo_ray.acquisition.knowledge_gradient import KnowledgeGradient
from mfbo_ray.acquisition.lookahead import MultiStep, Rollout, TwoStep
from mfbo_ray.acquisition.max_value_entropy import Gibbon, MaxValueEntropy
from mfbo_ray.acquisition.multi_objective import HypervolumeImprovement, ParEGO
from mfbo_ray.acquisition.optimize import AcquisitionOptimizer
from mfbo_ray.acquisition.portfolio import EntropyPortfolio, Hedge
from mfbo_ray.acquisition.thompson import Thompson

NAMED: dict[str, type] = {
    "ei": ExpectedImprovement,
    "aei": AugmentedImprovement,
    "pi": ProbabilityOfImprovement,
    "wei": WeightedImprovement,
    "lcb": LowerConfidenceBound,
    "mean": PosteriorMean,
    "thompson": Thompson,
    "kg": KnowledgeGradient,
    "es": EntropySearch,
    "pes": PredictiveEntropySearch,
    "mes": MaxValueEntropy,
    "gibbon": Gibbon,
    "two-step": TwoStep,
    "multi-step": MultiStep,
    "glasses": Glasses,
    "rollout": Rollout,
    "hedge": Hedge,
    "entropy-portfolio": EntropyPortfolio,
    "parego": ParEGO,
    "ehvi": HypervolumeImprovement,
    "euclidean-ei": EuclideanImprovement,
    "s-metric": SMetric,
    "pfes": FrontEntropy,
    "hvkg": HypervolumeKnowledgeGradient,
}
#: The ways of handling limits on outputs.
CONSTRAINED: dict[str, type] = {
    "feasibility": ExpectedImprovement,
    "thompson": Thompson,
    "lagrangian": Lagrangian,
    "ieci": IntegratedImprovement,
    "evm": ExpectedVolume,
}

__all__ = [
    "Acquisition",
    "AcquisitionOptimizer",
    "AugmentedImprovement",
    "EntropyPortfolio",
    "EntropySearch",
    "EuclideanImprovement",
    "ExpectedImprovement",
    "ExpectedVolume",
    "FrontEntropy",
    "Gibbon",
    "Glasses",
    "Hedge",
    "HypervolumeImprovement",
    "HypervolumeKnowledgeGradient",
    "IntegratedImprovement",
    "KnowledgeGradient",
    "Lagrangian",
    "LowerConfidenceBound",
    "MaxValueEntropy",
    "MultiStep",
    "ParEGO",
    "Pointwise",
    "PosteriorMean",
    "PredictiveEntropySearch",
    "ProbabilityOfImprovement",
    "Rollout",
    "SMetric",
    "Thompson",
    "TwoStep",
    "WeightedImprovement",
]
