"""Settings that only the owner of a process may choose. It imports no JAX."""

import atexit
import gc
import os
import tempfile
from collections.abc import Sequence
from importlib.metadata import version

from platformdirs import user_cache_path

_SMALL_FILE = 1 << 16  # bytes; such a table takes far longer to compile for than to fit


def _cache_folder() -> str | None:
    """Return a folder for compiled code, or None if the user's cannot be written."""
    try:
        folder = user_cache_path("jmcm") / "jax"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryFile(dir=folder):
            return str(folder)
    except (OSError, RuntimeError):
        return None


def collect_garbage_seldom() -> None:
    """Imports make a million objects that all live to the end. Sweeping them costs a second."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def quick_compilation_flags(optimise: bool) -> str:
    """Return flags under which XLA compiles for a CPU sooner, and runs more slowly."""
    flags = [] if optimise else ["--xla_backend_optimization_level=0"]
    # XLA aborts on a flag that it does not know, and later versions have dropped these.
    if tuple(map(int, version("jaxlib").split(".")[:2])) <= (0, 10):
        flags += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
    return " ".join(flags)


def prepare_jax(cache: bool, files: Sequence[str]) -> None:
    """Keep compiled code between runs. JAX's own variables, if they are set, have the last word."""
    if not cache or os.environ.get("JMCM_NO_CACHE"):
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    elif "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _cache_folder()):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if all(map(os.path.isfile, files)) and sum(map(os.path.getsize, files)) < _SMALL_FILE:
        os.environ.setdefault("XLA_FLAGS", quick_compilation_flags(optimise=False))
