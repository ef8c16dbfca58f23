"""`python -m brpa_mpi` is the `brpa` command."""

import sys

from brpa_mpi.cli import main

sys.exit(main())
