"""`tgss benchmark 2d`, with the same flags."""

import sys

from tgss_fem.cli import main

if __name__ == "__main__":
    sys.exit(main(["benchmark", "2d", *sys.argv[1:]]))
