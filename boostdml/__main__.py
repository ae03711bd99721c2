"""``python -m boostdml``."""

from boostdml.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
