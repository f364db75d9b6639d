"""The examples that come with the package.

In a checkout, `shipped/` holds links to the files of examples/ and meshes/. A wheel gets copies.
"""

import os
import tomllib
from pathlib import Path

from tgss_fem.errors import InputError, OutputError
from tgss_fem.io.files import atomically, make_writable
from tgss_fem.io.synthetic.files import PROBLEM
from tgss_fem.quoting import listed, quoted, suggestion

_SHIPPED = Path(__file__).with_name("shipped")


def examples() -> dict[str, str]:
    """By name, the first line of each."""
    return {
        path.stem: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for path in sorted(_SHIPPED.glob("*.toml"))
    }


def write_example(name: str, folder: Path) -> Path:
    """Write the problem file and all that `tgss simulate` needs beside it; returns its path."""
    if name not in (names := examples()):
        raise InputError(
            f"there is no example {quoted(name)}{suggestion(name, names)}; "
            f"choose one of {listed(names)}"
        )
    text = (_SHIPPED / f"{name}.toml").read_text(encoding="utf-8").replace("../meshes/", "")
    tables = tomllib.loads(text)
    inputs = [tables["mesh"].get("file"), *(each.get("sensors") for each in tables["experiment"])]
    files = {each: (_SHIPPED / each).read_bytes() for each in inputs if isinstance(each, str)}
    files[PROBLEM] = text.encode()
    data = (each["data"] for table in tables["experiment"] for each in table.get("logger", [table]))
    for each in (*files, *(d if isinstance(d, str) else d["file"] for d in data)):
        if os.path.lexists(folder / each):
            raise OutputError(
                f"{folder / each}: exists already; remove it, or name a new folder, as in "
                f"tgss example {name} FOLDER"
            )
    make_writable(folder)
    for each, content in files.items():
        with atomically(folder / each) as file:
            file.write(content)
    return folder / PROBLEM
