"""`python -m lodfenics` is the `lodfenics` command."""

import sys

from lodfenics.cli import main

if __name__ == "__main__":
    sys.exit(main())
