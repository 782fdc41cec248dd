"""The text that a reader sees in an HTML fragment."""

import html
import re

# No part looks past the next `<`, or it takes all the rest, so any input takes linear time.
_MARKUP = re.compile(
    r"""<(script|style)\b.*?(?:</\1\s*>|\Z)
      | <!--.*?(?:-->|\Z)
      | <[!?][^<>]*>
      | </?([a-z][a-z0-9:-]*)(?![a-z0-9:-])(?:(?:[^<>"']|"[^"<]*"|'[^'<]*')*|[^<>]*)>""",
    re.IGNORECASE | re.DOTALL | re.VERBOSE,
)
#: Elements that may stand inside a word. Any other ends one.
_INLINE = re.compile(
    "a|abbr|b|bdi|bdo|big|cite|code|data|del|dfn|em|font|i|ins|kbd|mark|s|samp|small|span|strike"
    "|strong|sub|sup|time|tt|u|var|wbr",
    re.IGNORECASE,
)
#: Python refuses to read a number of thousands of digits.
_HUGE_REFERENCE = re.compile(r"&#[0-9]{20,};?")


def visible_text(markup: str) -> str:
    """The text without tags, comments, scripts and styles, and with its entities decoded."""
    text = _HUGE_REFERENCE.sub(" ", _MARKUP.sub(_replacement, markup))
    return " ".join(html.unescape(text).split())


def _replacement(found: re.Match[str]) -> str:
    is_comment = found[0].startswith("<!--")
    return "" if is_comment or _INLINE.fullmatch(found[2] or "") else " "
