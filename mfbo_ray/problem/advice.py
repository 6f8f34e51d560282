"""What a result suggests for going on: more budget, or wider bounds."""

from collections.abc import Iterator, Mapping

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.gains import Gains
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.variables import Ordinal, Real

_LATELY = 0.25  # The share of the cost so far over which recent gains are measured.
_NEAR = 1e-3  # Of a real variable's range: a value so near a bound presses on it.


def on_budget(
    problem: Problem, gains: Gains, expected: float | None, reference: Mapping[str, float] | None
) -> Iterator[str]:
    """A sentence on whether more budget looks worthwhile. `expected` is the model's `Estimate.gain`."""
    if not gains.steps or not gains.spent:
        return
    recent, least = gains.over(_LATELY * gains.spent, reference), gains.tolerance(reference)
    subject = "the hypervolume" if reference else problem.objective
    change = f"improved {subject} by {recent:.2g}" if recent else f"did not improve {subject}"
    past = f"the last quarter of the cost {change}"
    if recent is None:
        yield "More budget looks worthwhile: the first feasible design came in the last quarter of the cost."
    elif recent > least:
        yield f"More budget looks worthwhile: {past}."
    elif expected is not None and expected > least:
        hope = f"the model expects a gain of {expected:.2g} from one more run"
        yield f"More budget may be worthwhile: {past}, but {hope}."
    else:
        model = "" if expected is None else ", and the model expects no gain to speak of"
        yield f"More budget does not look worthwhile: {past}{model}."


def on_bounds(problem: Problem, x: Design) -> Iterator[str]:
    """A sentence that names the bounds on which the best design lies, if it lies on any."""
    pressed, tied = [], problem.space.equalities
    for name, variable in problem.variables.items():
        if variable.size < 3 or not variable.numeric or not problem.space.is_active(name, x):
            continue
        if tied and name in tied.names and x[name] == 0:  # A mixture cannot hold less than none of a part.
            continue
        listed = isinstance(variable, Ordinal)
        sides = (
            ("smallest listed value", "largest listed value") if listed else ("lower bound", "upper bound")
        )
        for unit, side in enumerate(sides):
            bound, smooth = variable.decode(unit), isinstance(variable, Real) and not variable.step
            if abs(variable.encode(x[name]) - unit) < _NEAR if smooth else x[name] == bound:
                pressed.append(f"the {side} of {name} ({bound:g})")
    if pressed and not problem.candidates:
        listing = ", ".join(pressed[:5]) + f", and {len(pressed) - 5} more" * (len(pressed) > 5)
        yield f"The best design lies on {listing}. If you can, widen the range and run the campaign again."
