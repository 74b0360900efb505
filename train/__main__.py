"""`python -m train` is `diffaec train`."""

import sys
from collections.abc import Sequence

from diffaec import cli


def main(arguments: Sequence[str] | None = None) -> int:
    return cli.main(["train", *(sys.argv[1:] if arguments is None else arguments)])


if __name__ == "__main__":
    sys.exit(main())
