import sys

from bioreactor_jax.cli import main

sys.exit(main())
