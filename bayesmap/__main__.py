"""`python -m bayesmap` is the `bayesmap` command."""

from bayesmap.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
