"""`python -m pplsbo_ppl` is the `pplsbo` command."""

import sys

from pplsbo_ppl.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
