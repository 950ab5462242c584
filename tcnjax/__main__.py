"""``python -m tcnjax`` is the ``tcnjax`` command."""

import sys

from tcnjax.cli import main

sys.exit(main())
