"""`python -m cnptools` is the command line."""

from cnptools.cli.main import main

raise SystemExit(main())
