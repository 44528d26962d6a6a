"""How often the encoder of ``examples/pseudo_labels.py`` improves the clusters of the digits."""

import pandas as pd

from benchmarks.report import require, show
from examples import pseudo_labels as example

_SEEDS = range(20)


def main() -> None:
    scores = pd.DataFrame(example.learn(seed) for seed in _SEEDS)
    before, after = scores["ARI of the pixels"], scores["ARI of the encoder's output"]
    scores["improved"] = (after > before + 0.02) & (after > 0.85)
    means = scores.mean()
    show("Pseudo-labels, by seed", scores)
    show("Their means", means.to_frame().T)
    require({"the ARI gains 0.02 and passes 0.85, nine times in ten": means["improved"] >= 0.9})


if __name__ == "__main__":
    main()
