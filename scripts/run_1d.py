"""`tgss benchmark 1d`, with the same flags."""

import sys

from tgss_fem.cli import main

if __name__ == "__main__":
    sys.exit(main(["benchmark", "1d", *sys.argv[1:]]))
