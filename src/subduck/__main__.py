import sys

from subduck.cli import main

sys.exit(main())
