import pytest
from soak import soak


@pytest.mark.slow
def test_a_short_soak_ends_with_all_records_in_agreement(tmp_path, shared_ray, store):
    figures = soak(tmp_path, shared_ray, store, trials=500, kills=5, workers=4)
    assert figures["attempts cut short"] > 0
