"""The syntax tree of an R expression. Each node carries its text as R would print it back."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, Literal

CONSTANTS = {
    "TRUE": True,
    "FALSE": False,
    "NULL": None,
    "NA": None,
    "NA_character_": None,
    "NA_integer_": math.nan,
    "NA_real_": math.nan,
    "NaN": math.nan,
    "Inf": math.inf,
}
NAME = r"(?:[^\W\d_]|\.(?!\d))[\w.]*"
_RESERVED = {"if", "else", "repeat", "while", "function", "for", "next", "break", "in", *CONSTANTS}
_UNSPACED = {"/", "^", ":", "%%", "%/%"}


@dataclass(frozen=True)
class Node:
    """One expression.

    A ``chain`` is a run of operators of one precedence, applied from the left, so that a long sum is
    flat and not deep. ``tags`` holds a chain's operators, or a call's argument names ("" for none).
    A ``supplied`` call is of the user's own function, and so has no special meaning whatever its name.
    """

    kind: Literal["number", "string", "constant", "name", "group", "unary", "chain", "call"]
    text: str
    value: Any = None
    args: tuple["Node", ...] = ()
    tags: tuple[str, ...] = ()
    supplied: bool = False

    def __hash__(self) -> int:
        return hash(self.text)

    @property
    def label(self) -> str:
        """The text, less the backticks round a lone name."""
        return self.value if self.kind == "name" else self.text

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions and not self.supplied

    def within(self, context: Mapping[str, Any] | None) -> "Node":
        """Mark the calls of functions in ``context``. A prefix, as in ``survival::strata``, means ours."""
        if not context or not isinstance(context, Mapping):
            return self
        if self.kind == "name" and self.text.startswith("Q(") and callable(context.get("Q")):
            return call("Q", [Node("string", quote(self.value), self.value)], [""])
        prefixed = "::" in self.text.partition("(")[0]
        supplied = self.kind == "call" and callable(context.get(self.value)) and not prefixed
        return replace(self, args=tuple(arg.within(context) for arg in self.args), supplied=supplied)

    def ungrouped(self) -> "Node":
        return self.args[0].ungrouped() if self.kind == "group" else self

    def names(self) -> Iterator[str]:
        """Yield the names of the variables, from left to right."""
        if self.kind == "name":
            yield self.value
        for position, (tag, arg) in enumerate(
            zip(self.tags if self.kind == "call" else repeat(""), self.args, strict=False)
        ):
            # C()'s second argument names a scheme of contrasts.
            if not (self.calls("C") and (tag in ("contr", "contrast") or (position == 1 and not tag))):
                yield from arg.names()


def number_text(value: float, digits: int = 15) -> str:
    """Write a number as R does: in fixed notation, unless scientific notation is shorter."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    mantissa, exponent = f"{value + 0.0:.{digits - 1}e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = max(0, len(mantissa.partition(".")[2]) - int(exponent))
    return min(f"{value + 0.0:.{decimals}f}", f"{mantissa}e{exponent}", key=len)


def quote(text: str) -> str:
    for plain, escaped in (("\\", "\\\\"), ('"', '\\"'), ("\n", "\\n"), ("\t", "\\t")):
        text = text.replace(plain, escaped)
    return f'"{text}"'


def name_node(value: str) -> Node:
    plain = re.fullmatch(NAME, value) and value not in _RESERVED
    return Node("name", value if plain else f"`{value}`", value)


def chain(operands: Sequence[Node], operators: Sequence[str]) -> Node:
    rest = (
        (operator if operator in _UNSPACED else f" {operator} ") + operand.text
        for operator, operand in zip(operators, operands[1:], strict=True)
    )
    return Node("chain", operands[0].text + "".join(rest), None, tuple(operands), tuple(operators))


def call(function: str, args: Sequence[Node], tags: Sequence[str]) -> Node:
    """Make a call. A package prefix, as in ``splines::ns``, shows in the text and has no other effect."""
    listed = (
        f"{name_node(tag).text} = {a.text}" if tag else a.text for tag, a in zip(tags, args, strict=True)
    )
    text = f"{function}({', '.join(listed)})"
    return Node("call", text, function.rpartition("::")[2], tuple(args), tuple(tags))
