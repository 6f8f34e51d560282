import sys

from mfbo_ray.runtime.ray_backend.file_transfer import FileBundle


def test_packages_that_an_environment_module_puts_on_the_path_are_not_sent(tmp_path, monkeypatch):
    for name, folder in [("an_installed_one", "site-packages"), ("a_users_own", "case")]:
        (tmp_path / folder).mkdir()
        (tmp_path / folder / f"{name}.py").touch()
        monkeypatch.syspath_prepend(tmp_path / folder)
        __import__(name)
    roots = FileBundle.gather([]).roots
    del sys.modules["an_installed_one"], sys.modules["a_users_own"]
    assert [root for root in roots if root.startswith(str(tmp_path))] == [str(tmp_path / "case")]
