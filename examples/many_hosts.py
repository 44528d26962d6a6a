"""Fit one model on rows that are spread over several processes.

On a TPU pod or under Slurm, run it once on each host with no arguments. To try it on one machine:

    python examples/many_hosts.py --coordinator 127.0.0.1:7531 --hosts 2 --host 0 &
    python examples/many_hosts.py --coordinator 127.0.0.1:7531 --hosts 2 --host 1
"""

import argparse

import jax
import numpy as np

import jmcm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", help="ADDRESS:PORT of host 0")
    parser.add_argument("--hosts", type=int)
    parser.add_argument("--host", type=int)
    parser.add_argument("--rows", type=int, default=100_001)
    parser.add_argument("--save", help="where this host writes its model")
    arguments = parser.parse_args()
    if arguments.coordinator:
        jax.distributed.initialize(
            arguments.coordinator,
            arguments.hosts,
            arguments.host,
            cluster_detection_method="deactivate",
            coordinator_bind_address=arguments.coordinator,  # the default is every interface
        )
    else:
        jax.distributed.initialize()

    # A real job would read only its own files. These rows are sorted, so no host sees all circles.
    X, _ = jmcm.datasets.make_circles(arguments.rows, random_state=0)
    mine = np.array_split(X, jax.process_count())[jax.process_index()]

    est = jmcm.MCM(n_clusters=3, distributed=True).fit(mine)
    print(f"host {jax.process_index()} holds {np.bincount(est.labels_, minlength=3)} of")
    print(est.summary())
    if arguments.save:
        est.save(arguments.save)


if __name__ == "__main__":
    main()
