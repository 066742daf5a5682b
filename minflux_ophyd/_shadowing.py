"""Scientists often have an `analysis.py` or a `plans.py` of their own, which would hide ours."""

from importlib.util import find_spec
from pathlib import Path


def refuse_hidden_packages() -> None:
    """Raise ImportError, naming the file to rename, if one hides a package of ours."""
    home = Path(__file__).resolve().parent.parent
    for name in ("analysis", "plans", "sim_devices"):
        spec = find_spec(name)
        if spec and spec.origin and (found := Path(spec.origin).resolve()).parent != home / name:
            culprit = found.parent if found.name == "__init__.py" else found
            raise ImportError(
                f"{culprit} hides the package {name!r} of minflux-ophyd: rename it, "
                f"for example to my_{culprit.name}"
            )
