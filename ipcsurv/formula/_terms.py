"""Term algebra (Wilkinson and Rogers 1973): from a right side to its variables and terms."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from operator import or_

from ipcsurv._limits import MAX_TERMS
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._syntax import Node, name_node

#: A random effect, ``(1 | id)``, is held as a call of this name on its two sides.
RANDOM = "|"
_MAX_PRODUCTS = 500_000
_OPERATORS = {"+", "-", "*", "/", ":", "^", "%in%"}

# An ordered set of terms. Bit i of a term says whether variable i is in it.
_Sum = dict[int, None]


@dataclass(frozen=True)
class Terms:
    """A right side, expanded.

    ``variables`` holds every variable named, in order of first mention. As in R, one that was
    subtracted is still evaluated. ``terms`` lists the variables of each term, lowest order first.
    """

    variables: tuple[Node, ...]
    terms: tuple[tuple[int, ...], ...]
    intercept: bool

    def used(self) -> list[int]:
        return list(self._used)

    def special(self, *functions: str) -> list[int]:
        return [i for i, function in self._calls if function in functions]

    @cached_property
    def _used(self) -> list[int]:
        return sorted({i for term in self.terms for i in term})

    @cached_property
    def _calls(self) -> list[tuple[int, str]]:
        nodes = ((i, self.variables[i]) for i in self._used)
        return [(i, node.value) for i, node in nodes if node.calls(node.value)]


def expand(right: Node, others: Callable[[], Sequence[str]]) -> Terms:
    """Expand a right side. ``others`` gives the columns that ``.`` stands for."""
    return _expanded(right, tuple(others()) if "." in right.names() else ())


@lru_cache(maxsize=128)
def _expanded(right: Node, others: tuple[str, ...]) -> Terms:
    algebra = _Algebra(others)
    masks = sorted(algebra.expand(right, adding=True), key=int.bit_count)
    variables = tuple(algebra.nodes)
    terms = tuple(_members(mask) for mask in masks)
    return Terms(variables, terms, algebra.intercept)


def _members(mask: int) -> tuple[int, ...]:
    members = []
    while mask:
        members.append((mask & -mask).bit_length() - 1)
        mask &= mask - 1
    return tuple(members)


def _names_intercept(node: Node) -> bool:
    """Tell the left of a random effect, ``1`` or ``0 + x``, from the left of a logical "or"."""
    node = node.ungrouped()
    parts = node.args if node.kind == "chain" and set(node.tags) <= {"+", "-"} else (node,)
    return any(part.kind == "number" and part.value in (0, 1) for part in parts)


def _refuse_size() -> FormulaError:
    return FormulaError(
        f"The formula expands past the limit of {MAX_TERMS.most:,} terms. Ask for fewer variables or "
        "interactions."
    )


class _Algebra:
    def __init__(self, others: Sequence[str]) -> None:
        self.others = others
        self.nodes: list[Node] = []
        self.bits: dict[str, int] = {}
        self.intercept = True
        self.work = 0

    def spend(self, work: int) -> None:
        self.work += work
        if self.work > _MAX_PRODUCTS:
            raise _refuse_size()

    def variables(self, nodes: Iterable[Node]) -> _Sum:
        terms: _Sum = {}
        for node in nodes:
            self.spend(10)
            if node.text not in self.bits:
                if len(self.nodes) == MAX_TERMS.most:
                    raise _refuse_size()
                self.bits[node.text] = 1 << len(self.nodes)
                self.nodes.append(node)
            terms[self.bits[node.text]] = None
        return terms

    def expand(self, node: Node, adding: bool) -> _Sum:
        node = node.ungrouped()
        if node.kind == "number" and node.value in (0, 1):
            self.intercept = (node.value == 1) == adding
            return {}
        if node.kind in ("number", "string", "constant"):
            raise FormulaError(
                f"{node.text} is not a term. Put arithmetic inside I(), as in I(2 * x), "
                "and backticks round an unusual column name."
            )
        if node.text == ".":
            return self.variables(map(name_node, self.others))
        if node.kind == "unary" and node.value != "!":
            terms = self.expand(node.args[0], adding == (node.value == "+"))
            return terms if node.value == "+" else {}
        if node.kind == "chain" and node.tags == ("|",) and _names_intercept(node.args[0]):
            return self.variables([Node("call", f"({node.text})", RANDOM, node.args, ("", ""))])
        if node.kind != "chain" or not _OPERATORS.issuperset(node.tags):
            return self.variables([node])
        terms = self.expand(node.args[0], adding)
        for operator, operand in zip(node.tags, node.args[1:], strict=True):
            if operator == "^":
                terms = self.power(terms, operand)
            else:
                terms = self.combine(operator, terms, self.expand(operand, adding != (operator == "-")), node)
            if len(terms) > MAX_TERMS.most:
                raise _refuse_size()
        return terms

    def combine(self, operator: str, left: _Sum, right: _Sum, node: Node) -> _Sum:
        if operator == "+":
            left.update(right)
            return left
        if operator == "-":
            for term in right:
                left.pop(term, None)
            return left
        if not left or not right:
            raise FormulaError(
                f"In {node.text}, one side of {operator} has no terms. Use I() for arithmetic."
            )
        if operator == ":":
            return self.cross(left, right)
        if operator == "*":
            return left | right | self.cross(left, right)
        if operator == "%in%":
            return self.cross(left, {reduce(or_, right): None})
        return left | self.cross({reduce(or_, left): None}, right)

    def cross(self, left: _Sum, right: _Sum) -> _Sum:
        self.spend(len(left) * len(right))
        return {a | b: None for a in left for b in right}

    def power(self, base: _Sum, exponent: Node) -> _Sum:
        if exponent.kind != "number" or exponent.value < 1 or not exponent.value.is_integer():
            raise FormulaError(
                f"^{exponent.text} is not an order of interaction. Put arithmetic inside I(), as in I(x^0.5)."
            )
        terms = base
        for _ in range(min(int(exponent.value), len(base) + 1) - 1):
            terms = self.cross(base, terms)
        return terms
