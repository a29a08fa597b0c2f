"""`python -m msfem` is the `msfem` command."""

import sys

from msfem.cli import main

sys.exit(main())
