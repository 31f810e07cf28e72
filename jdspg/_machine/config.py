"""What a bug report needs."""

import platform
import sysconfig
from importlib import metadata

import jax

from . import kernels

PACKAGES = "jdspg", "jax", "jaxlib", "numpy", "scipy", "narwhals", "optax"


def show_config() -> None:
    """Print the versions; the kernels, or why they are missing; the BLAS; and the threads."""
    threading = ", free-threaded" if sysconfig.get_config_var("Py_GIL_DISABLED") else ""
    facts = {
        "Python": platform.python_version() + threading,
        "platform": platform.platform(),
        **{name: _version(name) for name in PACKAGES},
        "JAX backend": _backend(),
        **kernels.describe(),
    }
    width = max(map(len, facts)) + 1
    print("\n".join(f"{name + ':':{width}} {value}" for name, value in facts.items()))


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "not installed as a package"


def _backend() -> str:
    try:
        backend = jax.default_backend()
    except RuntimeError as error:
        backend = f"fails to start ({error})"
    return f"{backend}, {jax.dtypes.canonicalize_dtype(float)}"
