"""A formula's value as its tangent at rest, plus one remainder for each nonlinear operation."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._kernel.formula import Formula, Node
from ..._kernel.scalars import FOLDED
from ..certificates._reading import Unprovable
from ._forms import EPS, Form
from ._remainders import FUNCTIONS, Function, Guard, Product, Unary, power

# What does not move is a NumPy number, and counts as exactly that.
Value: TypeAlias = Any

_MOST_ARGUMENTS = 2000
_FLIP = "a comparison may flip, at a jump or at a kink of a differentiated function"
_COMPARISONS = "lt", "le", "eq", "ne"
_POSITIVE = {"log": "a logarithm", "sqrt": "a square root"}
_ROUNDINGS = {"floor": 0.0, "ceil": -1.0, "roundeven": -0.5}  # where the step of a value begins

# For numbers that do not move.
_PLAIN: dict[str, Callable[..., Any]] = {
    **{name: function.value for name, function in FUNCTIONS.items()},
    **{name: getattr(np, name) for name in "exp2 expm1 log1p log2 tan sinh cbrt ceil".split()},
    **{name: getattr(np, f"arc{name[1:]}") for name in "asin acos atanh acosh atan2".split()},
    "pow": np.power,
    "rem": np.fmod,
    "roundeven": np.rint,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "erfc": math.erfc,
    "fma": lambda a, b, c: a * b + c,
    "convert": lambda x: x,
    "at_rest": lambda x: x,
    **FOLDED,
}


class Tape:
    """Evaluates a formula on forms, and collects the arguments z of its nonlinear operations.

    A side of a `select` that is not taken at rest is never evaluated, since its flag is guarded.
    The remainders take the columns from `width` on, and q those from `first`.
    """

    def __init__(self, formula: Formula, operands: Sequence[Any], first: int, width: int) -> None:
        self.nodes, self.operands, self.first, self.width = formula.nodes, operands, first, width
        self._moving = formula.depending_on(range(3))
        self.rows: list[Form] = []
        self.unaries: list[Unary] = []
        self.products: list[Product] = []
        self.guards: list[Guard] = []
        self._values: dict[int, Value] = {}
        self._known: dict[Any, Any] = {}  # rows and remainders, by the forms that they belong to

    def forms(self, results: Iterable[int]) -> list[Form]:
        return [_as_form(self._value(result)) for result in results]

    def row(self, form: Form) -> int:
        """The entry of z that is its deviation from rest."""
        if form not in self._known:
            if len(self.rows) == _MOST_ARGUMENTS:
                raise Unprovable(f"the loop has over {_MOST_ARGUMENTS:,} nonlinear terms")
            self._known[form] = len(self.rows)
            self.rows.append(form.deviation())
        return self._known[form]

    def keep_sign(self, form: Form, otherwise: str, *, positive: bool = False) -> None:
        centre = max(form.at_rest, 0.0) if positive else form.at_rest
        self.guards.append(Guard(self.row(form), centre, otherwise))

    def _value(self, result: int) -> Value:
        """Without recursion, since a long sum is a deep formula."""
        todo, values = [result], self._values
        while todo:
            if todo[-1] in values:
                todo.pop()
            elif missing := [i for i in self._needs(self.nodes[todo[-1]]) if i not in values]:
                todo += reversed(missing)
            else:
                values[todo[-1]] = self._evaluated(self.nodes[todo[-1]])
        return values[result]

    def _needs(self, node: Node) -> Sequence[int]:
        if node.op != "select":
            return node.args
        if self._is_kink(node):
            return [*self.nodes[node.args[0]].args, *node.args[1:]]
        return [self._chosen(node) if node.args[0] in self._values else node.args[0]]

    def _is_kink(self, select: Node) -> bool:
        """Whether it chooses between the two numbers that it compares, and so has no jump."""
        flag = self.nodes[select.args[0]]
        if flag.op not in _COMPARISONS:
            return False
        return set(map(self._identity, flag.args)) == set(map(self._identity, select.args[1:]))

    def _identity(self, node: int) -> int | tuple[Value]:
        """A limit that is written twice is two nodes with one value."""
        return node if node in self._moving else (self._value(node),)

    def _chosen(self, select: Node) -> int:
        return select.args[1 if self._value(select.args[0]) else 2]

    def _evaluated(self, node: Node) -> Value:
        op, kind = node.op, np.dtype(node.dtype).type
        if op == "constant":
            return kind(node.detail)
        if op == "select":
            return self._kink(node) if self._is_kink(node) else self._values[self._chosen(node)]
        args = [self._values[i] for i in node.args]
        if op == "load":
            source = node.detail if isinstance(node.detail, tuple) else self.operands[node.detail]
            return entry if isinstance(entry := source[args[0]], Form) else kind(entry)
        if op in _PLAIN and not any(isinstance(arg, Form) for arg in args):
            return np.asarray(_PLAIN[op](*args)).astype(kind)[()]
        if op in _COMPARISONS:
            return self._compared(op, *node.args)
        if op == "convert":
            raise Unprovable(f"the loop rounds a number that moves to {node.dtype}")
        return self._applied(op, *args)

    def _compared(self, op: str, left: int, right: int) -> np.bool_:
        """The slope of max(a, b) asks which of the two it equals, and so depends on a > b alone."""
        a, b = (_at_rest(self._values[i]) for i in (left, right))
        while a == b and left != right and "select" in (self.nodes[left].op, self.nodes[right].op):
            left, right = (
                self._chosen(self.nodes[i]) if self.nodes[i].op == "select" else i
                for i in (left, right)
            )
        sides = self._value(left), self._value(right)
        moves = left != right and any(isinstance(side, Form) for side in sides)
        if moves and not any(map(_is_infinite, sides)):
            self.keep_sign(_as_form(sides[0]) - _as_form(sides[1]), _FLIP)
        return FOLDED[op](*map(_at_rest, sides))

    def _kink(self, select: Node) -> Value:
        op, _, (less, more), _ = self.nodes[select.args[0]]
        if op in ("eq", "ne"):
            return self._values[select.args[2 if op == "eq" else 1]]
        a, b = self._values[less], self._values[more]
        if not (isinstance(a, Form) or isinstance(b, Form)) or _is_infinite(a) or _is_infinite(b):
            holds = FOLDED[op](_at_rest(a), _at_rest(b))
            return self._values[select.args[1 if holds else 2]]
        a, b, is_maximum = (
            _as_form(a),
            _as_form(b),
            self._identity(select.args[1]) == self._identity(more),
        )
        return self._larger(a, b) if is_maximum else -self._larger(-a, -b)

    def _larger(self, a: Form, b: Form) -> Form:
        """From the larger one at rest, so that a far limit adds no rounding."""
        smaller, larger = sorted((a, b), key=lambda form: form.at_rest)
        gap = smaller - larger
        if -gap.at_rest <= 16 * (gap.rounding + EPS * abs(larger.at_rest)):
            # On the kink, the mean of the two slopes leaves the least.
            gap = Form(gap.terms | {0: (0.0, gap.rounding - gap.at_rest)})
        return larger + self._unary(FUNCTIONS["ramp"], gap)

    def _new_column(self) -> int:
        self.width += 1
        return self.width - 1

    def _unary(self, function: Function, a: Form) -> Form:
        if (function, a) not in self._known:
            centre, row, column = np.float64(a.at_rest), self.row(a), self._new_column()
            slope = float(function.slope(centre))
            self.unaries.append(Unary(function, column - self.first, row, centre, slope))
            tangent = Form.of(float(function.value(centre)), column)
            self._known[function, a] = tangent + self.rows[row].times(slope) if slope else tangent
        return self._known[function, a]

    def _product(self, a: Value, b: Value) -> Value:
        if not (isinstance(a, Form) and isinstance(b, Form)):
            form, factor = (a, b) if isinstance(a, Form) else (b, a)
            return form.times(factor) if factor != 0 else np.float64(0)
        if a is b:
            return self._unary(FUNCTIONS["square"], a)
        left, right, column = self.row(a), self.row(b), self._new_column()
        self.products.append(Product(column - self.first, left, right))
        return b.times(a.at_rest) + self.rows[left].times(b.at_rest) + Form.of(0, column)

    def _quotient(self, a: Value, b: Value) -> Value:
        if not isinstance(b, Form):
            return self._product(a, 1 / b)
        self.keep_sign(b, "a divisor may reach zero")
        return self._product(a, self._unary(FUNCTIONS["reciprocal"], b))

    def _power(self, base: Value, exponent: Value) -> Value:
        if isinstance(exponent, Form):
            if not isinstance(base, Form) and not base > 0:
                raise Unprovable("a power has a moving exponent, and a base that is not positive")
            logarithm = self._applied("log", base) if isinstance(base, Form) else np.log(base)
            return self._applied("exp", _as_form(self._product(exponent, logarithm)))
        if exponent in (0, 1):
            return base if exponent else np.float64(1)
        if (is_fraction := exponent % 1 != 0) or exponent < 0:
            self.keep_sign(base, "the base of a power may reach zero", positive=is_fraction)
        elif exponent % 2:  # the difference of two convex halves
            half = power(float(exponent), 0.0)
            return self._unary(half, base) - self._unary(half, -base)
        return self._unary(FUNCTIONS["square"] if exponent == 2 else power(float(exponent)), base)

    def _angle(self, y: Form, x: Form) -> Form:
        """From the axis that is nearest at rest."""
        if x.at_rest > abs(y.at_rest):
            return self._applied("atan", self._quotient(y, x))
        quarter = Form.of(math.copysign(math.pi, y.at_rest)).times(0.5)
        return quarter - self._applied("atan", self._quotient(x, y))

    def _applied(self, op: str, *args: Value) -> Value:
        a, one, of = args[0], Form.of(1), self._applied
        if op in FUNCTIONS:
            if op in _POSITIVE:
                self.keep_sign(a, f"the argument of {_POSITIVE[op]} may reach zero", positive=True)
            return self._unary(FUNCTIONS[op], a)
        if op in _ROUNDINGS:
            start = (value := _PLAIN[op](a.at_rest)) + _ROUNDINGS[op]
            for edge in start, start + 1:
                self.keep_sign(a - Form.of(edge), "a rounded number may jump")
            return value
        match op:
            case "add" | "sub" if any(map(_is_infinite, args)):
                return FOLDED[op](*map(_at_rest, args))
            case "add":
                return _as_form(a) + _as_form(args[1])
            case "sub":
                return _as_form(a) - _as_form(args[1])
            case "neg":
                return -a
            case "mul":
                return self._product(*args)
            case "div":
                return self._quotient(*args)
            case "pow":
                return self._power(*args)
            case "abs":
                return self._larger(a, -a)
            case "at_rest":
                return np.float64(a.at_rest)
            case "exp2":
                return of("exp", a.times(math.log(2)))
            case "log2":
                return of("log", a).times(1 / math.log(2))
            case "expm1":
                return of("exp", a) - one
            case "log1p":
                return of("log", a + one)
            case "logistic":
                return (of("tanh", a.times(0.5)) + one).times(0.5)
            case "sinh":
                return of("exp", a) - of("cosh", a)
            case "tan":
                return of("div", of("sin", a), of("cos", a))
            case "erfc":
                return one - of("erf", a)
            case "asin":
                return of("atan", of("div", a, of("sqrt", one - of("square", a))))
            case "acos":
                return Form.of(math.pi).times(0.5) - of("asin", a)
            case "cbrt":
                return self._power(a, 1 / 3) if a.at_rest > 0 else -self._power(-a, 1 / 3)
            case "atan2":
                return self._angle(*map(_as_form, args))
            case "atanh":
                return (of("log", one + a) - of("log", one - a)).times(0.5)
        raise Unprovable(f"the proof does not know the operation {op}")


def _as_form(value: Value) -> Form:
    return value if isinstance(value, Form) else Form.of(value)


def _at_rest(value: Value) -> Any:
    return np.float64(value.at_rest) if isinstance(value, Form) else value


def _is_infinite(value: Value) -> bool:
    return not isinstance(value, Form) and bool(np.isinf(value))
