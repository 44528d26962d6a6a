"""Draw the README's picture: ``python examples/readme_picture.py docs/circles.png``."""

import sys

from matplotlib.figure import Figure

import jmcm


def main(path: str) -> None:
    X, _ = jmcm.datasets.make_circles(random_state=0)
    est = jmcm.MCM().fit(X)
    figure = Figure((10, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    jmcm.plot.landscape(est, X, ax=left)
    jmcm.plot.dendrogram(est, ax=right)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1])
