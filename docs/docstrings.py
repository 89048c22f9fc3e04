"""Prepares the docstrings for the site."""

import re
from typing import Any

import griffe

import fesjax

_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
_STARRED = re.compile(r"(?<=\b[uxyz])\*(?![*\w])")  # two stars as in y* would enclose italics


class Docstrings(griffe.Extension):
    """Puts each example into a code block, and gives each status its message."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.parent and obj.parent.name == "Status" and obj.name in fesjax.Status.__members__:
            obj.docstring = griffe.Docstring(fesjax.Status[obj.name].message, parent=obj)
        elif obj.docstring:
            text = _STARRED.sub("∗", obj.docstring.value)
            obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", text)
