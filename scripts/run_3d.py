"""`tgss benchmark 3d`, with the same flags."""

import sys

from tgss_fem.cli import main

if __name__ == "__main__":
    sys.exit(main(["benchmark", "3d", *sys.argv[1:]]))
