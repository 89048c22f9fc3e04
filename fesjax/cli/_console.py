"""Output to a console that cannot show every character."""

import codecs
import io
import sys
import unicodedata

_PLAIN = {"×": "x", "·": "*", "≤": "<=", "≥": ">=", "≈": "~", "−": "-", "–": "-", "°": " deg"}
_PLAIN |= {"‖": "|", "∞": "inf", "±": "+-", "⁻": "^-", "µ": "u", "λ": "lambda", "→": "->"}


def allow_any_encoding() -> None:
    """From now on, ρ is written as rho where it has to be."""
    codecs.register_error("fesjax-spelled", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="fesjax-spelled")


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    name = unicodedata.name(character, "")
    if character in _PLAIN:
        return _PLAIN[character]
    if name.startswith("GREEK"):
        return name.split()[-1].title() if "CAPITAL" in name else name.split()[-1].lower()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return plain or character.encode("ascii", "backslashreplace").decode()
