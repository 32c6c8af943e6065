"""A precedence parser for the part of R's expression grammar that formulas use."""

import re
from functools import lru_cache
from typing import NamedTuple, NoReturn

from ipcsurv._limits import MAX_CHARACTERS, MAX_NESTING
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._foreign import formula_text
from ipcsurv.formula._syntax import CONSTANTS, NAME, Node, call, chain, name_node, number_text, quote

_TOKEN = re.compile(
    rf"""(?P<space>\s+|\#[^\n]*)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>(?:{NAME}::)?(?:{NAME}|_[\w.]*))
    |(?P<quoted>`[^`]+`)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>%[^%\s]*%|\*\*|<-|[<>=!]=|&&|\|\||[-+*/^:<>!&|~=(),])
    |(?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_NOT, _COMPARISON, _SPECIAL, _SIGN, _POWER = 3, 4, 7, 9, 10
_PRECEDENCE = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(("==", "!=", "<", ">", "<=", ">="), _COMPARISON),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/"), 6),
    **dict.fromkeys(("%in%", "%%", "%/%"), _SPECIAL),
    ":": 8,
    "^": _POWER,
}
_HINTS = {
    "$": "Name the column alone, as in age and not data$age.",
    "[": "Indexing is not supported. Choose rows with subset=.",
    "=": "Write == to compare.",
    "<-": "To compare with a negative number, put a space after <.",
    "&&": "Write & to combine conditions row by row.",
    "||": "Write | to combine conditions row by row.",
    "and": "Write & for 'and'.",
    "or": "Write | for 'or'.",
    "in": "Write x %in% c(...).",
    "%": "The operators with percent signs are %in%, %% and %/%.",
    "~": "A formula has one ~, and other expressions have none. Write ! for 'not'.",
    **dict.fromkeys("\"'`", "The quotation is empty or is never closed."),
}
_ESCAPES = {"n": "\n", "t": "\t", "\\": "\\", '"': '"', "'": "'"}


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse_formula(text: object) -> tuple[Node | None, Node]:
    """Return the left side, if there is one, and the right side."""
    return _formula(_checked(formula_text(text), "A formula", "Surv(time, status) ~ age + sex"))


def parse_expression(text: object) -> Node:
    return _expression(_checked(text, "An expression", "age > 50"))


@lru_cache(maxsize=128)
def _expression(text: str) -> Node:
    parser = _Parser(text)
    node = parser.expression()
    parser.expect("")
    return node


def _checked(text: object, what: str, example: str) -> str:
    if not isinstance(text, str):
        raise FormulaError(f"{what} must be text such as {example!r}, not {type(text).__name__}.")
    if len(text) > MAX_CHARACTERS.most:
        raise FormulaError(
            f"{what} may have {MAX_CHARACTERS.most:,} characters, and this has {len(text):,}. "
            "Compute long expressions as columns, or write . for all columns."
        )
    return text


@lru_cache(maxsize=128)
def _formula(text: str) -> tuple[Node | None, Node]:
    parser = _Parser(text)
    left = None if parser.next.text == "~" else parser.expression()
    if parser.next.kind == "end":
        parser.fail("A formula needs a ~, as in 'Surv(time, status) ~ age' or 'Surv(time, status) ~ 1'.")
    parser.expect("~")
    right = parser.expression()
    parser.expect("")
    return left, right


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        found = [
            _Token(str(match.lastgroup), "^" if match[0] == "**" else match[0], match.start())
            for match in _TOKEN.finditer(text)
            if match.lastgroup != "space"
        ]
        self.tokens = [_Token("end", "", len(text)), *reversed(found)]
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[-1]

    def fail(self, problem: str) -> NoReturn:
        at = self.next.position
        shown = re.sub(r"\s", " ", self.text[max(0, at - 60) : at + 30])
        raise FormulaError(f"{problem}\n    {shown}\n    {' ' * min(at, 60)}^")

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.next
        found = "the end of the text" if token.kind == "end" else repr(token.text[:40])
        hint = _HINTS.get("%" if token.text.startswith("%") else token.text, "")
        if not hint and token.kind == "name":
            hint = "Put backticks round a name that has spaces or starts with a digit."
        self.fail(f"Expected {wanted} but found {found}. {hint}".rstrip())

    def expect(self, text: str) -> None:
        if self.next.text != text:
            self.unexpected(repr(text) if text else "an operator")
        if text:
            self.tokens.pop()

    def expression(self, lowest: int = 1) -> Node:
        """Read operands for as long as the operators between them bind at least as tightly as ``lowest``."""
        entered = self.depth
        self.descend()
        node = self.operand()
        while (level := _PRECEDENCE.get(self.next.text, 0)) >= lowest:
            self.descend()
            operands, operators = [node], list[str]()
            while _PRECEDENCE.get(self.next.text) == level:
                if operators and level == _COMPARISON:
                    self.fail("Comparisons cannot be chained. Write a < x & x < b.")
                operators.append(self.tokens.pop().text)
                operands.append(self.expression(level if level == _POWER else level + 1))
            node = chain(operands, operators)
        self.depth = entered
        return node

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING.most:
            self.fail(
                f"The expression nests past the limit of {MAX_NESTING.most} levels. Compute part as a column."
            )

    def operand(self) -> Node:
        kind, text, _ = self.next
        if text == "[":
            return self.arguments("c", "[]")
        if kind in ("symbol", "other", "end") and text not in ("(", "+", "-", "!"):
            self.unexpected("a name, a number or '('")
        if kind == "string":
            value = re.sub(r"\\(u[0-9a-fA-F]{4}|.)", self.unescape, text[1:-1], flags=re.DOTALL)
            self.tokens.pop()
            return Node("string", quote(value), value)
        self.tokens.pop()
        if kind == "number":
            number = float(text.rstrip("L"))
            return Node("number", number_text(number), number)
        if text == "(":
            inner = self.expression()
            self.expect(")")
            return Node("group", f"({inner.text})", None, (inner,))
        if kind == "symbol":
            inner = self.expression(_NOT if text == "!" else _SIGN)
            return Node("unary", text + inner.text, text, (inner,))
        if self.next.text == "(":
            return self.arguments(text.strip("`"))
        return Node("constant", text, CONSTANTS[text]) if text in CONSTANTS else name_node(text.strip("`"))

    def unescape(self, match: re.Match[str]) -> str:
        if len(match[1]) > 1:
            return chr(int(match[1][1:], 16))
        if match[1] not in _ESCAPES:
            self.fail(f"{match[0]} is not an escape. Write two backslashes for one.")
        return _ESCAPES[match[1]]

    def arguments(self, function: str, brackets: str = "()") -> Node:
        """Read a call. A Python list is a call of ``c``, and ``Q("a b")`` is a name."""
        self.expect(brackets[0])
        args, tags = list[Node](), list[str]()
        while self.next.text != brackets[1]:
            if args:
                if self.next.text != ",":
                    self.unexpected(f"',' or '{brackets[1]}'")
                self.tokens.pop()
            tag = ""
            if self.next.kind in ("name", "quoted", "string") and self.tokens[-2].text == "=":
                tag = self.tokens.pop().text.strip("`\"'")
                self.tokens.pop()
            tags.append(tag)
            args.append(self.expression())
        self.tokens.pop()
        node = call(function, args, tags)
        if function == "Q" and tags == [""] and args[0].kind == "string":
            return Node("name", node.text, args[0].value)
        return node
