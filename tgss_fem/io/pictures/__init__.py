"""PNG pictures of result folders, drawn from their files by a process of their own.

Without a working OpenGL, VTK can kill the process that draws. That must not be the one that
holds a result, nor an MPI rank.
"""

import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path


def draw_pictures(folders: Sequence[Path], module: str = __name__) -> str | None:
    """Run the module that draws; returns a message if it fails."""
    # EGL needs no display, and prints no warning about one.
    environment = (
        {"VTK_DEFAULT_OPENGL_WINDOW": "vtkEGLRenderWindow"} if sys.platform == "linux" else {}
    )
    environment |= {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", module, *map(str, folders)],
            env=environment | os.environ,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
    except OSError as error:
        cause = str(error)
    else:
        if done.returncode == 0:
            return None
        lines = done.stderr.strip().splitlines()
        cause = lines[-1] if done.returncode > 0 and lines else f"signal {-done.returncode}"
    message = f"Some pictures could not be drawn ({cause}). The results are complete."
    if "OutputError" in cause or cause in ("signal 2", "signal 15"):
        return message
    return (
        f"{message} Off-screen drawing needs EGL (Debian, Ubuntu: apt install libegl1 "
        "libgl1-mesa-dri); --no-plots skips it."
    )
