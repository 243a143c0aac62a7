"""Lets `python -m cosim` stand in for the `cosim` command."""

from .cli import main

if __name__ == "__main__":
    main()
