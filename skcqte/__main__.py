"""``python -m skcqte``, the same as the ``skcqte`` command."""

from skcqte._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
