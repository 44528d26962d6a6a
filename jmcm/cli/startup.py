"""Settings that only the owner of a process may choose. It imports no JAX."""

import atexit
import gc
import os
import tempfile


def _cache_folder() -> str | None:
    """Return a folder for compiled code, or None if the user's cannot be found or written."""
    try:
        from platformdirs import user_cache_path

        folder = user_cache_path("jmcm") / "jax"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryFile(dir=folder):
            return str(folder)
    except (ImportError, OSError, RuntimeError):
        return None


def collect_garbage_seldom() -> None:
    """Imports make a million objects that all live to the end. Sweeping them costs a second."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def prepare_jax(cache: bool) -> None:
    """Keep compiled code between runs. JAX's own variables, if they are set, have the last word."""
    if not cache or os.environ.get("JMCM_NO_CACHE"):
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    elif "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _cache_folder()):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
