"""The numbers in a MATLAB script, by working out plain arithmetic. Nothing in the file is run."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from .._files import naming

Values = dict[str, np.ndarray | None]  # None for text and cell arrays

_MOST_ENTRIES, _DEEPEST = 10**7, 40
_NUMBER = r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
_NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
_TEXT = r"""(?<![\w)\]}'.])'(?:[^'\n]|'')*'|"[^"\n]*\""""
_TOKEN = re.compile(rf"(\s*)({_NUMBER}|{_NAME}|\.[*/^]|\S)", re.ASCII)
_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan")},
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


def read_script(text: str, definitions: Mapping[str, Sequence[tuple[str, int]]]) -> Values:
    """The variables at the script's end, with a field as `"struct.field"`.

    `definitions` holds the functions that return constants, with the names and values of those.
    """
    values: Values = {}
    blocks: list[bool] = []  # for each open `if`, whether it runs
    for count, (line, statement) in enumerate(_statements(text)):
        word, _, rest = re.sub(r"^(\w+)\b\s*", r"\1\0", statement, count=1).partition("\0")
        with naming(f"line {line}"), np.errstate(all="ignore"):
            if word == "function" and count == 0:
                continue
            if statement == "end" and blocks:
                blocks.pop()
            elif statement in ("end", "return") and all(blocks):
                break
            elif word == "if":
                blocks.append(all(blocks) and bool(_Expression(rest, values).whole().all()))
            elif word in ("else", "elseif", "for", "while", "switch", "try") or all(blocks):
                _assign(statement, values, definitions)
    return values


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """With their lines, and without comments. Within brackets, a new line becomes a semicolon."""
    pieces: list[str] = []
    first = depth = commented = 0
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        commented += line.strip() == "%{"
        if commented:
            commented -= line.strip() == "%}"
            continue
        line, continued, _ = re.sub(_TEXT, "''", line).partition("%")[0].partition("...")
        for piece in re.split(r"([][(){};,])", line + (" " if continued else ";")):
            depth += (piece in ("[", "(", "{")) - (piece in ("]", ")", "}"))
            if depth == 0 and piece in (";", ","):
                if statement := "".join(pieces).strip():
                    yield first, statement
                pieces = []
            elif pieces or piece.strip():
                first = first if pieces else number
                pieces.append(piece)
    if pieces:
        raise ValueError(f"line {first}: A bracket is not closed.")


def _assign(
    statement: str, values: Values, definitions: Mapping[str, Sequence[tuple[str, int]]]
) -> None:
    target, _, source = (side.strip() for side in statement.partition("="))
    if statement == "define_constants":
        values |= {
            name: np.full((1, 1), number, float)
            for table in definitions.values()
            for name, number in table
        }
    elif source in definitions and re.fullmatch(r"\[[\w\s,~]*\]", target):
        given = zip(re.findall(r"\w+|~", target), definitions[source], strict=False)
        values |= {name: np.full((1, 1), value, float) for name, (_, value) in given}
    elif not (source and (place := re.fullmatch(rf"({_NAME})\s*(\(.*\))?", target))):
        raise ValueError(f"Only numbers and plain arithmetic are read, and not {statement[:60]!r}.")
    elif place[2] is None:
        is_text = source == "''" or re.fullmatch(r"\{[^(){}]*\}", source)
        values[place[1]] = None if is_text else _Expression(source, values).whole().copy()
    else:
        indexed, new = _Expression(place[2], values), _Expression(source, values).whole()
        table = indexed.variable(place[1])
        where = indexed.indices(table)
        indexed.expect("")
        if new.shape not in ((1, 1), table[where].shape):
            raise ValueError(f"The shape {new.shape} does not fit {target}.")
        table[where] = new


class _Expression:
    """A recursive descent, whose every value is a matrix."""

    def __init__(self, text: str, values: Values) -> None:
        self.text, self.values, self.position, self.depth = text, values, 0, 0

    def whole(self) -> np.ndarray:
        if (plain := _plain_table(self.text)) is not None:
            return plain
        value = self._range(False)
        self.expect("")
        return value

    def _peek(self) -> tuple[str, bool, int]:
        """The next token, whether a space stands before it, and its end."""
        found = _TOKEN.match(self.text, self.position)
        return (found[2], bool(found[1]), found.end()) if found else ("", False, len(self.text))

    def _accept(self, *tokens: str) -> str | None:
        token, _, end = self._peek()
        if token not in tokens:
            return None
        self.position = end
        return token

    def expect(self, token: str) -> None:
        if self._accept(token) is None:
            near = self.text[self.position : self.position + 40].strip() or "the end"
            raise ValueError(f"Only numbers and plain arithmetic are read, and not {near!r}.")

    def variable(self, name: str) -> np.ndarray:
        if (value := self.values.get(name)) is None:
            raise ValueError(
                f"{name} is neither a number that the file defines nor plain arithmetic."
            )
        return value

    def _range(self, in_row: bool) -> np.ndarray:
        value = self._sum(in_row)
        if not self._accept(":"):
            return value
        first, last = value, self._sum(in_row)
        if first.size != 1 or last.size != 1 or not last.item() - first.item() < _MOST_ENTRIES:
            raise ValueError("A range needs two numbers that are not too far apart.")
        return (first + np.arange(np.floor(last.item() - first.item()) + 1)).reshape(1, -1)

    def _sum(self, in_row: bool) -> np.ndarray:
        value = self._product(in_row)
        while True:
            token, spaced, end = self._peek()
            # In a row, "a -b" is two entries, and "a - b" is one.
            if token not in ("+", "-") or in_row and spaced and self.text[end : end + 1].strip():
                return value
            self.position = end
            value = _combine(token, value, self._product(in_row))

    def _product(self, in_row: bool) -> np.ndarray:
        value = self._signed(lambda: self._power(in_row))
        while operator := self._accept("*", "/", ".*", "./"):
            value = _combine(operator, value, self._signed(lambda: self._power(in_row)))
        return value

    def _signed(self, operand: Callable[[], np.ndarray]) -> np.ndarray:
        sign = 1
        while token := self._accept("+", "-"):
            sign = -sign if token == "-" else sign
        return sign * operand()

    def _power(self, in_row: bool) -> np.ndarray:
        value = self._operand(in_row)
        while operator := self._accept("^", ".^"):
            value = _combine(operator, value, self._signed(lambda: self._operand(in_row)))
        return value

    def _operand(self, in_row: bool) -> np.ndarray:
        token = self._peek()[0]
        if token not in ("(", "[") and not re.fullmatch(f"{_NUMBER}|{_NAME}", token):
            self.expect("a number")
        self._accept(token)
        if re.fullmatch(_NUMBER, token):
            return np.full((1, 1), float(token.lower().replace("d", "e")))
        if self.depth >= _DEEPEST:
            raise ValueError("The brackets are nested too deeply.")
        self.depth += 1
        if token == "[":
            value = self._matrix()
        else:
            value = self._grouped() if token == "(" else self._named(token, in_row)
        self.depth -= 1
        return value

    def _grouped(self) -> np.ndarray:
        value = self._range(False)
        self.expect(")")
        return value

    def _named(self, name: str, in_row: bool) -> np.ndarray:
        if name not in self.values and name in _FUNCTIONS:
            self.expect("(")
            return _FUNCTIONS[name](self._grouped())
        if name not in self.values and name in _CONSTANTS:
            return np.full((1, 1), _CONSTANTS[name])
        table, (token, spaced, _) = self.variable(name), self._peek()
        return table[self.indices(table)] if token == "(" and not (in_row and spaced) else table

    def indices(self, table: np.ndarray) -> tuple[np.ndarray, ...]:
        chosen = []
        for opening, size in zip("(,", table.shape, strict=True):
            self.expect(opening)
            outer, self.values = self.values, self.values | {"end": np.full((1, 1), size, float)}
            indices = np.arange(1, size + 1) if self._accept(":") else self._range(False).ravel("F")
            self.values = outer
            if not np.isin(indices, np.arange(1, size + 1)).all():
                raise ValueError(f"An index is not a whole number from 1 to {size}.")
            chosen.append(indices.astype(int) - 1)
        self.expect(")")
        _check_entries(len(chosen[0]) * len(chosen[1]))
        return np.ix_(*chosen)

    def _matrix(self) -> np.ndarray:
        rows: list[list[np.ndarray]] = [[]]
        entries = 0
        while not self._accept("]"):
            if self._accept(";"):
                rows.append([])
            elif not self._accept(","):
                rows[-1].append(self._range(True))
                _check_entries(entries := entries + rows[-1][-1].size)
        joined = [np.hstack(row) for row in rows if row]
        if odd := [i for i, row in enumerate(joined) if row.shape[1] != joined[0].shape[1]]:
            raise ValueError(
                f"Row {odd[0] + 1} of this table has {joined[odd[0]].shape[1]} entries, but its "
                f"first has {joined[0].shape[1]}."
            )
        return np.vstack(joined) if joined else np.zeros((0, 0))


def _plain_table(text: str) -> np.ndarray | None:
    """The quick way through a table of bare numbers."""
    if text[:1] + text[-1:] != "[]" or re.search(r"[^-+.\deE\s,;]", text[1:-1].replace("Inf", "")):
        return None
    rows = [row.split() for row in text[1:-1].replace(",", " ").split(";") if row.strip()]
    try:
        return np.array(rows, float).reshape(len(rows), -1)
    except ValueError:
        return None


def _combine(operator: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    scalars = first.size == 1, second.size == 1
    entrywise = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}
    if not entrywise.get(operator, any(scalars) or first.shape == second.shape):
        raise ValueError(
            f"{operator} is not read between the shapes {first.shape} and {second.shape}."
        )
    return _OPERATORS[operator[-1]](first, second)


def _check_entries(count: int) -> None:
    if count > _MOST_ENTRIES:
        raise ValueError(f"A table has over {_MOST_ENTRIES:,} entries.")
