"""Where a campaign's folder goes."""

import pytest

from mfbo_ray.storage import folder


@pytest.mark.parametrize("name", ["../../etc", "a/b\n\x1b[2J", "..", "名" * 300, "-rf"])
def test_a_problem_s_name_makes_one_plain_folder_under_runs(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    with folder.fresh_directory(name) as path:
        assert (
            path.parent == tmp_path / "runs" and path.name.replace("-", "").isalnum() and path.name[0] != "-"
        )
