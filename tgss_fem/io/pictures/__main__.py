"""Draw the pictures of the result folders that are named as arguments."""

import sys
from pathlib import Path

from tgss_fem.io.pictures.curves import draw_history
from tgss_fem.io.pictures.fields import draw_fields

if __name__ == "__main__":
    folders = [Path(argument) for argument in sys.argv[1:]]
    # Curves first: they need no OpenGL.
    for draw in (draw_history, draw_fields):
        for folder in folders:
            draw(folder)
