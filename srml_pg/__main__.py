"""`python -m srml_pg` is the `srml-pg` command."""

import sys

from srml_pg.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
