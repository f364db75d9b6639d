"""From a result folder to its pictures and report.html."""

import base64
import shlex
from pathlib import Path
from typing import Any

import jinja2

from tgss_fem.io.files import write_text
from tgss_fem.io.pictures.canvas import png
from tgss_fem.io.pictures.gallery import Gallery
from tgss_fem.io.report.verdict import verdict_of
from tgss_fem.io.results.stored import REPORT, Stored
from tgss_fem.io.results.wording import (
    chance_text,
    holdout_text,
    interval_name,
    is_unreliable,
    notes_on_result,
    number_texts,
    numbers_of,
    time_text,
)


def write_report(folder: Path) -> None:
    stored = Stored(folder)
    summary, verdict = stored.summary, verdict_of(stored.summary)
    gallery = Gallery(stored, verdict.warning)
    gallery.write_sheets()
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "embedded": lambda image: f"data:image/png;base64,{base64.b64encode(png(image)).decode()}",
        "number": _number,
    }
    page = environment.get_template("report.html.j2").render(
        name=Path(*folder.resolve().parts[-2:]),
        summary=summary,
        verdict=verdict,
        notes=notes_on_result(summary),
        unreliable=is_unreliable(summary),
        interval_name=interval_name(is_unreliable(summary)),
        gallery=gallery,
        quantities=[
            (
                name,
                entry.get("unit"),
                *number_texts(entry),
                chance_text(entry.get("limit"), entry.get("probability"), entry.get("unit")),
            )
            for name, entry in summary.get("quantities", {}).items()
        ],
        holdout_text=holdout_text,
        time_text=time_text,
        numbers=[
            (
                label,
                entry.get("unit"),
                *number_texts(entry),
                entry.get("sd") or None,
                entry.get("truth"),
            )
            for label, entry in numbers_of(summary["unknowns"])
        ],
        command=shlex.join(summary.get("command", ())),
    )
    write_text(folder / REPORT, page)


def _number(value: Any, digits: int = 3) -> str:
    if value is None:
        return "–"
    return f"{value:,}" if isinstance(value, int) else f"{float(f'{value:.{digits}g}'):g}"
