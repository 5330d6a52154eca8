"""`python -m orchestrator` is the same as `mmc-hil`."""

from orchestrator.cli import main

if __name__ == "__main__":
    main()
