"""Makes ``python -m chirpwatch`` the ``chirpwatch`` command."""

from chirpwatch.tools.cli import main

raise SystemExit(main())
