"""`python -m mfbo`."""

import sys

from mfbo._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
