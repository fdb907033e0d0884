"""Lets `python -m torchpatch` stand for the `torchpatch` command."""

from torchpatch.cli.main import main

raise SystemExit(main())
