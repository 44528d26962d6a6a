"""``benchmarks.gpu`` with the tests' effort. Each case's process imports this again."""

from benchmarks.gpu.__main__ import main
from tests import effort

effort.lower()

if __name__ == "__main__":
    main()
