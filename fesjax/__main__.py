"""`python -m fesjax`."""

from .cli import main

raise SystemExit(main())
