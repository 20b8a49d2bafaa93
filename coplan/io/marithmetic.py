"""The value of MATLAB arithmetic on numbers and parts of tables. Nothing else of the language is understood."""

import re
from collections.abc import Callable

import numpy as np

_TOKEN = re.compile(r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z]\w*(?:\.\w+)*|\.[*/^]|[=~<>]=|\S")
_FUNCTIONS = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_COMPARISONS = {
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
}
_LONGEST_RANGE = 1_000_000
_DEEPEST = 30

Lookup = Callable[[str], np.ndarray]
"""Gives the matrix that a name stands for, or raises `NotArithmeticError`."""


class NotArithmeticError(ValueError):
    """The text needs more of MATLAB than this module knows. Its message says what."""


def value(text: str, lookup: Lookup) -> np.ndarray:
    """The matrix that an expression gives; 1 × 1 for a number."""
    parser = _Parser(text, lookup)
    result = parser.range()
    parser.expect("")
    return result


def condition(text: str, lookup: Lookup) -> bool:
    """Whether a number, its negation or a comparison of two is true."""
    while (text := text.strip()).startswith("(") and text.endswith(")") and ")" not in text[:-1]:
        text = text[1:-1]
    parser = _Parser(text, lookup)
    left = float(not _single(parser.signed())) if parser.take("~") else _single(parser.sum())
    if sign := parser.take(*_COMPARISONS):
        left = _COMPARISONS[sign](left, _single(parser.sum()))
    parser.expect("")
    return bool(left)


def positions(text: str, shape: tuple[int, ...], lookup: Lookup) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns, from 0, that `(rows, columns)` picks in a matrix of this shape."""
    parser = _Parser(text, lookup)
    result = parser.subscripts(shape)
    parser.expect("")
    return result


def _single(matrix: np.ndarray) -> float:
    if matrix.size != 1:
        raise NotArithmeticError("a table stands where one number is needed")
    return float(matrix.item())


def _apply(function: np.ufunc, *operands: np.ndarray) -> np.ndarray:
    try:
        with np.errstate(all="raise", under="ignore"):
            return function(*operands)
    except FloatingPointError:
        raise NotArithmeticError("it divides by zero, or has no finite real value") from None


def _combine(sign: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    by_element = {"*": 1 in (left.size, right.size), "/": right.size == 1, "^": left.size == right.size == 1}
    if not by_element.get(sign, True):
        raise NotArithmeticError(f"{sign} is matrix algebra here")
    if left.shape != right.shape and 1 not in (left.size, right.size):
        raise NotArithmeticError(f"the two sides of {sign} differ in size")
    return _apply(_OPERATORS[sign[-1]], left, right)


class _Parser:
    """Recursive descent, with one method for each of MATLAB's levels of precedence."""

    def __init__(self, text: str, lookup: Lookup) -> None:
        self.tokens, self.lookup = ["", *reversed(_TOKEN.findall(text))], lookup
        self.ends: list[int] = []
        self.depth = 0

    def take(self, *wanted: str) -> str:
        return self.tokens.pop() if self.tokens[-1] in wanted else ""

    def expect(self, wanted: str) -> None:
        if self.tokens[-1] != wanted:
            raise self.surprise()
        self.tokens.pop()

    def surprise(self) -> NotArithmeticError:
        return NotArithmeticError(f"{self.tokens[-1]} is not understood" if self.tokens[-1] else "it ends too soon")

    def range(self) -> np.ndarray:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise NotArithmeticError("its brackets are nested too deeply")
        result = self.up_to(self.sum)
        self.depth -= 1
        return result

    def up_to(self, part: Callable[[], np.ndarray]) -> np.ndarray:
        first = part()
        if not self.take(":"):
            return first
        start, stop = _single(first), _single(part())
        if not abs(stop - start) < _LONGEST_RANGE:
            raise NotArithmeticError("its range is too long")
        return start + np.arange(np.floor(stop - start) + 1)[None, :]

    def sum(self) -> np.ndarray:
        result = self.product()
        while sign := self.take("+", "-"):
            result = _combine(sign, result, self.product())
        return result

    def product(self) -> np.ndarray:
        result = self.signed()
        while sign := self.take("*", "/", ".*", "./"):
            result = _combine(sign, result, self.signed())
        return result

    def sign(self) -> int:
        result = 1
        while sign := self.take("+", "-"):
            result *= -1 if sign == "-" else 1
        return result

    def signed(self) -> np.ndarray:
        outer, result = self.sign(), self.operand()
        while sign := self.take("^", ".^"):
            result = _combine(sign, result, self.sign() * self.operand())
        return outer * result

    def operand(self) -> np.ndarray:
        if self.tokens[-1] in _FUNCTIONS and self.tokens[-2] == "(":
            return _apply(_FUNCTIONS[self.tokens.pop()], self.operand())
        if self.take("("):
            result = self.range()
            self.expect(")")
            return result
        if self.take("["):
            # Spaces decide what [a -b] means, so only plain words may be listed.
            parts = [self.up_to(self.word)]
            while not self.take("]"):
                self.take(",")
                parts.append(self.up_to(self.word))
            if any(len(part) != 1 for part in parts):
                raise NotArithmeticError("it joins tables")
            return np.hstack(parts)
        result = self.word()
        return result[np.ix_(*self.subscripts(result.shape))] if self.tokens[-1] == "(" else result

    def word(self) -> np.ndarray:
        if self.ends and self.take("end"):
            return np.array([[float(self.ends[-1])]])
        if re.match(r"\.?\d", self.tokens[-1]):
            return np.array([[float(self.tokens.pop())]])
        if self.tokens[-1][:1].isalpha():
            return self.lookup(self.tokens.pop())
        raise self.surprise()

    def subscripts(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        picked = []
        for opening, size in zip("(,", shape, strict=True):
            self.expect(opening)
            self.ends.append(size)
            numbers = np.arange(1.0, size + 1) if self.take(":") else self.range().ravel(order="F")
            self.ends.pop()
            if len(numbers) > size or not np.isin(numbers, np.arange(1, size + 1)).all():
                raise NotArithmeticError("it names a row or column that the table does not have")
            if len(np.unique(numbers)) < len(numbers):
                raise NotArithmeticError("it names a row or column twice, or picks by true and false")
            picked.append(numbers.astype(int) - 1)
        self.expect(")")
        return picked[0], picked[1]
