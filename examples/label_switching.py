"""Separate the draws of a NumPyro mixture model by which way round their labels are.

The two components can swap, so the posterior has two modes, and a mean over all chains puts both
locations in the middle. The weight and the scale are constrained, so the draws are clustered on
the unconstrained scale that the sampler works on. It needs ``pip install numpyro``.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

import jmcm

LOCATIONS = np.array([-2.0, 2.0])


def model(y: jax.Array) -> None:
    weight = numpyro.sample("weight", dist.Beta(2, 2))
    locations = numpyro.sample("locations", dist.Normal(0, 5).expand([2]).to_event(1))
    scale = numpyro.sample("scale", dist.HalfNormal(2))
    which = dist.Categorical(jnp.stack([weight, 1 - weight]))
    numpyro.sample("y", dist.MixtureSameFamily(which, dist.Normal(locations, scale)), obs=y)


def main() -> None:
    y = jnp.asarray(np.random.default_rng(0).normal(np.repeat(LOCATIONS, [70, 130]), 0.7))
    # Half of the chains start on each side, as random starts would in the long run.
    starts = jnp.array([[-1.0, 1], [1, -1]] * 2)
    sampler = MCMC(
        NUTS(model),
        num_warmup=150,
        num_samples=100,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    first = {"weight": jnp.zeros(4), "locations": starts, "scale": jnp.zeros(4)}

    @jax.jit  # or NumPyro would compile each operation of its setting up by itself
    def sample(key: jax.Array) -> tuple[dict, dict]:
        sampler.run(key, y, init_params=first)
        draws = sampler.get_samples()
        return draws, jax.vmap(lambda draw: unconstrain_fn(model, (y,), {}, draw))(draws)

    draws, free = jax.device_get(sample(jax.random.key(0)))
    result = jmcm.cluster_density(lambda draw: -potential_energy(model, (y,), {}, draw), free)
    constrained = jax.jit(jax.vmap(lambda z: constrain_fn(model, (y,), {}, z)))
    modes = constrained(result.unflatten(result.modes))

    print(f"Modes: {len(result.modes)}, with {np.bincount(result.cut(2))} draws")
    for name, values in modes.items():
        print(f"  {name} {np.asarray(values, float).round(2).tolist()}")
    gap = abs(np.diff(draws["locations"].mean(axis=0))[0])
    print(f"Gap between the locations, over all draws: {gap:.2f}")
    one_way = np.sort(draws["locations"][result.cut(2) == 0].mean(axis=0))
    print(f"Largest error of a location: {np.abs(one_way - LOCATIONS).max():.2f}")


if __name__ == "__main__":
    main()
