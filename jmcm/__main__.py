"""``python -m jmcm`` is the ``jmcm`` command."""

import sys

from jmcm.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
