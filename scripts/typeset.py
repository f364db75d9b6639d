"""A hook of MkDocs that turns the manual's LaTeX into MathML, which browsers draw unaided."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(page_html: str, **_: Any) -> str:
    return _FORMULA.sub(_typeset, page_html)


def _typeset(match: re.Match[str]) -> str:
    block, latex = match[1] == "div", html.unescape(match[2])
    mathml = convert(latex, display="block" if block else "inline")
    if ">\\" in mathml:
        raise ValueError(f"a command in this formula cannot be typeset: {latex}")
    return f'<div class="formula">{mathml}</div>' if block else mathml
