import sys

from evencell.cli import main

sys.exit(main())
