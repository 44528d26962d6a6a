"""Data and independent answers that several tests use."""

import contextlib
import json
import logging
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score as ari

import jmcm
from jmcm.device import programs

ROOT = Path(__file__).parents[1]
SAVED = ROOT / "tests/io/saved"


def x64(enabled=True):
    """Return a context in which JAX has that precision. It moved in jax 0.8."""
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(enabled)
    from jax.experimental import enable_x64

    return enable_x64(enabled)


@contextlib.contextmanager
def compilations(caplog):
    names = []
    caplog.clear()
    with caplog.at_level(logging.WARNING), jax.log_compiles():
        yield names
    names += [message for message in caplog.messages if message.startswith("Compiling")]


@contextlib.contextmanager
def launches(monkeypatch):
    """Yield the programs that are rehearsed, as if for the first time, and those that are run."""
    rehearsed, launched, original = [], [], programs._program_for

    def noted(function, static, *rest):
        program = original(function, static, *rest)
        is_subject = programs._subject(function, static) is programs._rehearsed.get()
        (rehearsed if is_subject else launched).append(program)
        return program

    programs._rehearsals.cache_clear()
    with monkeypatch.context() as patch:
        patch.setattr(programs, "_program_for", noted)
        yield rehearsed, launched


def groups(centres, sizes, seed=0, spread=1.0):
    labels = np.repeat(np.arange(len(centres)), sizes)
    rows = np.asarray(centres, float)[labels]
    return rows + spread * np.random.default_rng(seed).normal(size=rows.shape), labels


def two_blobs(seed=0):
    return groups([[0, 0], [8, 0]], 100, seed)


def corners_of_a_simplex(seed=0):
    return groups(10 * np.eye(8), 60, seed)


def data_in(page):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])


def same_partition(first, second):
    return ari(first, second) == 1


def random_mixture(seed, n_features, n_components=6):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(n_components, 4))
    scales = rng.uniform(0.7, 1.3, n_features)
    centres = rng.uniform(-4, 4, (n_components, n_features)) * (2 if n_features == 1 else 1)
    rows = centres[rng.choice(n_components, 300, p=weights)]
    return jmcm.Mixture(centres, np.log(weights), scales), rows + scales * rng.normal(
        size=rows.shape
    )


def log_mixture(mixture, points):
    """Evaluate a mixture plainly, in NumPy."""
    gaps = (points[..., None, :] - mixture.centres) / mixture.scales
    normaliser = np.log(np.sqrt(2 * np.pi) * mixture.scales).sum()
    return logsumexp(mixture.log_weights - 0.5 * (gaps**2).sum(-1), axis=-1) - normaliser


def mixture_derivatives(mixture, point):
    """Return the gradient and the Hessian of the log-density, from their closed forms."""
    pulls = (mixture.centres - point) / mixture.scales**2
    logs = mixture.log_weights - 0.5 * ((pulls * mixture.scales) ** 2).sum(axis=1)
    shares = np.exp(logs - logsumexp(logs))
    gradient = shares @ pulls
    hessian = (
        pulls.T * shares @ pulls - np.outer(gradient, gradient) - np.diag(mixture.scales**-2.0)
    )
    return gradient, hessian


def python(*arguments, stdin=None, **environment):
    """Run a new interpreter from the project's root, and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        input=stdin,
        text=True,
        cwd=ROOT,
        env=os.environ | environment,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def tree_with(probability):
    """Return a tree whose splits differ in nothing else."""
    m, alike = len(probability) + 1, np.full(len(probability), 100.0)
    figures = ("loss", "size", "prominence", "z", "overlap", "separation", "n_observations", "void")
    return jmcm.MergeTree(
        order=np.arange(m),
        parent=np.zeros(m - 1, int),
        saddle=np.arange(m - 1),
        n_saddles=np.ones(m - 1, int),
        n_occupied=m,
        n_large=m,
        probability=np.array(probability),
        **dict.fromkeys(figures, alike),
    )
