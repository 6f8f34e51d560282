"""Finding the object that "module:name" stands for."""

import importlib
import sys
import traceback
from pathlib import Path
from typing import Any

from mfbo_ray.problem.errors import InputError, located, unknown


def import_object(reference: str, folder: Path) -> Any:
    """Import the object that `reference`, in the form "module:name", stands for.

    The module may be installed, lie in `folder`, or be given as the path of a .py file.
    """
    module_name, colon, name = reference.rpartition(":")
    if not (module_name and colon and name):
        raise InputError(f"expected 'module:name', such as 'wing:simulate', not {reference!r}.")
    if module_name.endswith(".py"):
        folder, module_name = (folder / module_name).parent, Path(module_name).stem
    # It stays there, for the module's later imports, and workers take over this path.
    if str(folder := folder.resolve()) not in sys.path:
        sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        with located(module_name):
            module = importlib.import_module(module_name)
    except InputError:
        raise
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        hint = (
            f"It is looked for in {folder}"
            if "importlib" in frame.filename
            else f"See {frame.filename}:{frame.lineno}"
        )
        raise InputError(
            f"cannot import {module_name!r}: {type(error).__name__}: {error}. {hint}."
        ) from error
    if not hasattr(module, name):
        raise unknown(f"name in {module_name}:", name, (n for n in vars(module) if not n.startswith("_")))
    return getattr(module, name)
