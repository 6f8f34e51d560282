"""Other libraries behind one small interface, each set up as its own tutorial advises."""

import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, Protocol

import numpy as np
import torch

#: Unit coordinates, the level (0 is cheap, 1 the target), and the value to minimize followed by any
#: that must be at most 0.
Observation = tuple[np.ndarray, int, Sequence[float]]
Proposal = tuple[np.ndarray, int]


class Peer(Protocol):
    name: str
    multi_fidelity: bool

    def __init__(self, dimension: int, seed: int) -> None: ...

    def propose(self, new: Sequence[Observation], pending: Sequence[Proposal]) -> Proposal:
        """Take in the results since the last call, and choose the next run."""


class Optuna:
    """GPSampler with its defaults, through ask and tell."""

    name = f"Optuna {version('optuna')} GPSampler"
    multi_fidelity = False

    def __init__(self, dimension: int, seed: int, random_trials: int = 10) -> None:
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        self._optuna = optuna
        self._study = optuna.create_study(
            sampler=optuna.samplers.GPSampler(seed=seed, n_startup_trials=random_trials)
        )
        self._axes = {f"x{axis}": optuna.distributions.FloatDistribution(0, 1) for axis in range(dimension)}
        self._running: dict[bytes, Any] = {}

    def propose(self, new: Sequence[Observation], pending: Sequence[Proposal]) -> Proposal:
        for x, _, (value, *limits) in new:
            if trial := self._running.pop(x.tobytes(), None):
                for number, excess in enumerate(limits):
                    trial.set_constraint(f"c{number}", excess)
                self._study.tell(trial, value)
            else:
                params = dict(zip(self._axes, x, strict=True))
                self._study.add_trial(
                    self._optuna.trial.create_trial(params=params, distributions=self._axes, value=value)
                )
        for x, _ in pending:
            if x.tobytes() not in self._running:
                self._study.enqueue_trial(dict(zip(self._axes, x, strict=True)))
                self._running[x.tobytes()] = self._study.ask(self._axes)
        trial = self._study.ask(self._axes)
        x = np.array([trial.params[name] for name in self._axes])
        self._running[x.tobytes()] = trial
        return x, 1


class _BoTorch:
    """Refits a model to all data, warm, for each proposal. BoTorch maximizes."""

    def __init__(self, dimension: int, seed: int) -> None:
        torch.manual_seed(seed)
        warnings.simplefilter("ignore")
        self._dimension = dimension
        self._data: list[Observation] = []
        self._state: dict[str, Any] = {}

    def _fitted(self, make: Any, new: Sequence[Observation], with_level: bool) -> Any:
        from botorch import fit_gpytorch_mll
        from gpytorch import ExactMarginalLogLikelihood

        self._data += new
        x = self._points([(x, level) for x, level, _ in self._data], with_level)
        model = make(x, -torch.tensor([values for *_, values in self._data], dtype=torch.float64))
        model.load_state_dict(self._state, strict=False, keep_transforms=False)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        self._state = {name: value.detach() for name, value in model.named_parameters()}
        return model

    def _points(self, proposals: Sequence[Proposal], with_level: bool) -> Any:
        rows = [np.append(x, level) if with_level else x for x, level in proposals]
        return torch.tensor(np.array(rows)) if rows else None

    def _bounds(self, with_level: bool) -> torch.Tensor:
        return torch.tensor([[0.0], [1.0]], dtype=torch.float64).repeat(1, self._dimension + with_level)


class LogEI(_BoTorch):
    """SingleTaskGP, with 10 restarts from 512 samples. It has forms for limits and for pending trials."""

    name = f"BoTorch {version('botorch')} LogEI"
    multi_fidelity = False

    def propose(self, new: Sequence[Observation], pending: Sequence[Proposal]) -> Proposal:
        from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
        from botorch.acquisition.analytic import (
            LogConstrainedExpectedImprovement,
            LogProbabilityOfFeasibility,
        )
        from botorch.models import SingleTaskGP
        from botorch.optim import optimize_acqf

        model = self._fitted(SingleTaskGP, new, with_level=False)
        rows = [values for *_, values in self._data]
        feasible = [value for value, *limits in rows if max(limits, default=0) <= 0]
        best, limits = -min(feasible, default=0), dict.fromkeys(range(1, len(rows[0])), (0, None))
        score: Any
        if not feasible:
            score = LogProbabilityOfFeasibility(model, limits)
        elif limits:
            score = LogConstrainedExpectedImprovement(model, best, 0, limits)
        elif not pending:
            score = LogExpectedImprovement(model, best)
        else:
            score = qLogExpectedImprovement(model, best, X_pending=self._points(pending, False))
        x, _ = optimize_acqf(score, self._bounds(False), q=1, num_restarts=10, raw_samples=512)
        return x[0].numpy(), 1


class Gibbon(_BoTorch):
    """SingleTaskMultiFidelityGP and GIBBON over cost, optimized as in the tutorial on discrete fidelities."""

    name = f"BoTorch {version('botorch')} MF-GIBBON"
    multi_fidelity = True

    def propose(self, new: Sequence[Observation], pending: Sequence[Proposal]) -> Proposal:
        from botorch.acquisition import InverseCostWeightedUtility
        from botorch.acquisition.max_value_entropy_search import qMultiFidelityLowerBoundMaxValueEntropy
        from botorch.acquisition.utils import project_to_target_fidelity
        from botorch.models import AffineFidelityCostModel, SingleTaskMultiFidelityGP
        from botorch.optim import optimize_acqf_mixed

        last = self._dimension
        model = self._fitted(lambda x, y: SingleTaskMultiFidelityGP(x, y, data_fidelities=[last]), new, True)
        score = qMultiFidelityLowerBoundMaxValueEntropy(
            model,
            torch.rand(1000, last + 1, dtype=torch.float64),
            cost_aware_utility=InverseCostWeightedUtility(
                AffineFidelityCostModel({last: 0.9}, fixed_cost=0.1)
            ),
            project=lambda x: project_to_target_fidelity(x, {last: 1.0}, d=last + 1),
        )
        score.set_X_pending(self._points(pending, True))  # Its constructor drops them.
        x, _ = optimize_acqf_mixed(
            score,
            self._bounds(True),
            q=1,
            num_restarts=5,
            raw_samples=128,
            fixed_features_list=[{last: 0.0}, {last: 1.0}],
            options={"batch_limit": 5, "maxiter": 200},
        )
        return x[0, :last].numpy(), int(x[0, last])


PEERS: dict[str, type[Peer]] = {"optuna": Optuna, "logei": LogEI, "gibbon": Gibbon}
