"""The designs that are run before there is a model."""

from support import bowl, identities, square

from mfbo_ray import Optimizer, Strategy


def test_added_data_replaces_the_first_design_and_is_not_run_again():
    first = Optimizer(square(), 10, wait="never").ask(5)
    optimizer = Optimizer(square(), 10)
    for trial in first[:4]:
        optimizer.add(trial.x, trial.fidelity, bowl(trial.x, trial.fidelity))
    assert identities(optimizer.ask(1)) == identities(first[4:])


def test_the_size_of_the_first_design_can_be_set():
    optimizer = Optimizer(square(), 30, strategy=Strategy(initial={"low": 5, "high": 4}))
    trials = optimizer.ask(9)
    for trial in trials:
        optimizer.tell(trial.id, bowl(trial.x, trial.fidelity))
    assert [trial.fidelity for trial in trials].count("high") == 4
    assert optimizer.ask(1)[0].origin == "search"
