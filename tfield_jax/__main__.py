"""`python -m tfield_jax` is `tfield`."""

import sys

from tfield_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
