"""Supplies `flows.drift.pyfunc`, which the first release's registered models name as their loader.

MLflow imports that name before any of our code has run, and a project's own `flows` hides ours.
So a .pth file installs this finder at start-up. It never hides a module of the project's.
"""

import sys

TYPE_CHECKING = False  # every interpreter runs this file, so it imports nothing it can avoid
if TYPE_CHECKING:
    from collections.abc import Sequence
    from importlib.machinery import ModuleSpec

_NAMES = ("flows", "flows.drift", "flows.drift.pyfunc")
_FILES = {"flows.drift": "flows/drift/__init__.py", "flows.drift.pyfunc": "flows/drift/pyfunc.py"}


class FirstLoaderFinder:
    @staticmethod
    def find_spec(
        name: str, path: "Sequence[str] | None" = None, target: object = None
    ) -> "ModuleSpec | None":
        if name not in _NAMES:
            return None
        from importlib.machinery import PathFinder

        # A project's `flows` folder without an __init__.py shares its path with ours.
        found = PathFinder.find_spec(name, path and sorted(path, key=_has_loader))
        if found is None:
            return _our_spec(name) if name in _FILES else None
        if found.submodule_search_locations is None:
            # Python asks no finder for names below a plain module, but does look in sys.modules.
            for below in _NAMES[_NAMES.index(name) + 1 :]:
                stand_in = type(sys)(below)
                vars(stand_in)["_load_pyfunc"] = _load_pyfunc
                sys.modules.setdefault(below, stand_in)
        return found if path else None


def _has_loader(folder: str) -> bool:
    from pathlib import Path

    return Path(folder, "drift", "pyfunc.py").exists()


def _our_spec(name: str) -> "ModuleSpec | None":
    from importlib.util import spec_from_file_location
    from pathlib import Path

    import pcsindy

    return spec_from_file_location(name, Path(pcsindy.__file__).parents[1] / _FILES[name])


def _load_pyfunc(path: str) -> object:
    from pcsindy import mlflow_model

    return mlflow_model._load_pyfunc(path)


sys.meta_path.insert(0, FirstLoaderFinder)
