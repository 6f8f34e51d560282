import contextlib
from unittest.mock import Mock

import pytest

from mfbo_ray import CampaignError
from mfbo_ray.runtime.ray_backend import cluster


def test_a_start_that_times_out_is_tried_again_and_no_other(monkeypatch):
    slow = CampaignError("The current node timed out during startup.")
    for outcomes, calls in [
        ([slow, contextlib.nullcontext()], 2),
        ([slow] * 9, 3),
        ([CampaignError("no")], 1),
    ]:
        monkeypatch.setattr(cluster, "embedded", start := Mock(side_effect=outcomes))
        with contextlib.nullcontext() if calls == 2 else pytest.raises(CampaignError):
            cluster._start_embedded(contextlib.ExitStack(), {})
        assert start.call_count == calls
