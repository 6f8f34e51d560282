"""Which waiting trials may start on which nodes."""

from mfbo_ray.runtime.ray_backend.placement import plan

NARROW, WIDE = {"CPU": 1}, {"CPU": 4}


def test_a_waiting_wide_trial_holds_back_narrow_ones_from_its_node_only():
    nodes, running = {"a": {"CPU": 4}, "b": {"CPU": 4}}, [("a", NARROW), ("b", NARROW), ("b", NARROW)]
    assert plan(nodes, running, [], [NARROW, WIDE]).room == 5
    planned = plan(nodes, running, [WIDE, NARROW], [NARROW, WIDE])
    assert (planned.avoid, planned.room) == ([set(), {"a"}], 1)
    alone = plan({"a": nodes["a"]}, running, [WIDE, NARROW], [NARROW, WIDE])
    assert (alone.avoid, alone.room) == ([set(), None], 0)


def test_a_trial_that_waits_for_its_own_kind_of_node_blocks_no_other_kind():
    cheap, target = {"CPU": 1, "cheap": 1}, {"CPU": 4, "target": 1}
    nodes = {"small": {"CPU": 2, "cheap": 2}, "large": target}
    planned = plan(nodes, [("large", target)], [target, cheap], [cheap, target])
    assert (planned.avoid, planned.room) == ([set(), set()], 1)
