"""Utilities as formulas, such as "1 + log(size) + C(region)".

A formula is data. `formulaic` splits it into tokens and codes its categories, but would hand each term to
`eval`, so the terms are computed here, by an interpreter that knows columns, arithmetic and `FUNCTIONS` only.
Its grammar is not used either, since it drops `x**2` and `- x` without a word.
"""

import ast
import keyword
import operator
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic import transforms
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term, Token
from numpy.typing import NDArray

from mlirl._core.errors import InputError
from mlirl._io.tables import plain_name
from mlirl._io.tables.frames import check_not_mistyped, row_error, with_columns

MOST_COLUMNS = 2000
LONGEST_FORMULA = 10_000


def _categories(values: Any, contrasts: Any = None, *, levels: Any = None) -> Any:
    if not isinstance(contrasts, transforms.contrasts.Contrasts | None):
        raise InputError("Choose the base category as in C(region, Treatment('north')).")
    values = pd.Series(values)
    if values.dtype.kind == "f" and (values == values.round()).all():
        values = values.astype(np.int64)  # so that a column read as 1.0 is named as one read as 1
    return transforms.C(values, contrasts, levels=levels)


_PLAIN: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "square")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tanh", "floor", "ceil", "sign")},
    **{name: getattr(np, name) for name in ("minimum", "maximum", "clip", "where", "power")},
    "min": np.minimum,
    "max": np.maximum,
    "I": lambda values: values,
    "offset": lambda values: values,
    "C": _categories,
    "Treatment": transforms.contrasts.TreatmentContrasts,
}
# These learn something from the first rows they see, and apply it to all later ones.
_LEARNING: dict[str, Callable[..., Any]] = {
    "center": transforms.center,
    "scale": transforms.scale,
    "poly": transforms.poly,
    "bs": transforms.basis_spline,
}
FUNCTIONS = (*_PLAIN, *_LEARNING)
_SPELLINGS = {"contr.treatment": "Treatment"} | {
    f"np.{name}": name for name in _PLAIN if hasattr(np, name) and name not in ("min", "max")
}
_KEYWORDS = {"levels", "degree", "df", "knots", "base", "reference"}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda values, among: pd.Series(values).isin(among),
    ast.NotIn: lambda values, among: ~pd.Series(values).isin(among),
}
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.Name)
# Python's & and | bind before a comparison does, and its ^ is no power. Text in quotes is left alone.
_SIGNS = {"&": " and ", "|": " or ", "^": "**"}
_SIGN_OR_TEXT = re.compile(r"""'[^']*'|"[^"]*"|[&|^]""")


class Expression:
    """One value a row, such as "log(size)" or "age < 65". Backticks enclose a name with spaces in it.

    Attributes:
        columns: those that it reads.
        compared: each column and value that it tests for equality, as in "action == 'retire'".
    """

    def __init__(self, text: str, learned: dict[str, dict[str, Any]] | None = None) -> None:
        self.text = text
        self.compared: list[tuple[str, Any]] = []
        self._quoted: dict[str, str] = {}
        self._learned = learned or {}
        with _explaining(text):
            self._source = re.sub("`([^`]+)`", self._alias, text).strip()
            self._tree = _parsed(self._source)
            self.columns = list(dict.fromkeys(self._checked_names(self._tree)))

    def stored(self) -> dict[str, Any]:
        return {"text": self.text, "learned": self._learned}

    @property
    def name(self) -> str:
        """The text with the standard spacing, which names its parameter."""
        spaced = ast.unparse(ast.parse(self._source))
        # Python would drop the brackets of (2 * x)^2 as needless.
        faithful = ast.dump(_parsed(spaced)) == ast.dump(self._tree)
        return self._with_quotes(spaced if faithful else ast.unparse(self._tree))

    @property
    def alternatives(self) -> list["Expression"]:
        """The parts of "a or b or c". Any other expression has one part."""
        if not (isinstance(self._tree, ast.BoolOp) and isinstance(self._tree.op, ast.Or)):
            return [self]
        parts = (Expression(self._with_quotes(ast.unparse(part))) for part in self._tree.values)
        return [each for part in parts for each in part.alternatives]

    def __call__(self, frame: pd.DataFrame) -> Any:
        # An estimator asks many thousand times, with plain numbers that need none of the checks below.
        plain = {name: frame[name].to_numpy() for name in self.columns if name in frame}
        if plain and len(plain) == len(self.columns) and all(map(_is_complete, plain.values())):
            return self.evaluate(plain)
        frame = with_columns(frame, self.columns)
        for name in self.columns:
            if (blank := frame[name].isna().to_numpy()).any():
                raise row_error(frame, int(blank.argmax()), f"{name} is empty. Fill it in.")
            if not self.calls("C") and not {"'", '"'} & set(self.text):  # It is not compared with a word.
                check_not_mistyped(frame, name)
        values = self.evaluate({name: frame[name].reset_index(drop=True) for name in self.columns})
        return np.full(len(frame), values) if np.isscalar(values) else values

    def evaluate(self, columns: Mapping[str, Any]) -> Any:
        """The value on columns that are already checked, and named as the expression names them."""
        with _explaining(self.text), np.errstate(all="ignore"):
            return self._evaluate(self._tree, columns)

    def calls(self, function: str) -> bool:
        return isinstance(self._tree, ast.Call) and _function_name(self._tree) == function

    def numbers(self, frame: pd.DataFrame) -> NDArray[np.float64]:
        values = self(frame)
        with _explaining(self.text):
            return np.asarray(values, dtype=float).reshape(len(frame))

    def _with_quotes(self, source: str) -> str:
        return re.sub(r"_quoted_\d+_", lambda match: f"`{self._quoted[match[0]]}`", source)

    def _alias(self, match: re.Match[str]) -> str:
        alias = f"_quoted_{len(self._quoted)}_"
        self._quoted[alias] = match[1]
        return f" {alias} "

    def _checked_names(self, node: ast.AST) -> Iterator[str]:
        parts = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            if _function_name(node) not in FUNCTIONS or any(
                key.arg not in _KEYWORDS for key in node.keywords
            ):
                raise InputError(
                    f"{ast.unparse(node)[:60]} is not allowed in a formula. The functions are "
                    f"{', '.join(FUNCTIONS)}. Compute anything else as a column first."
                )
            parts = [*node.args, *(key.value for key in node.keywords)]
        elif not (isinstance(node, (*_SYNTAX, ast.Load)) or type(node) in _OPERATORS | _COMPARISONS):
            raise InputError(
                f"{self.text[:60]!r} is not allowed in a formula, which may hold columns, numbers, "
                "arithmetic, comparisons and a few functions. Compute it as a column first."
            )
        self._check_condition(node)
        if isinstance(node, ast.Name):
            yield self._quoted.get(node.id, node.id)
        for part in parts:
            yield from self._checked_names(part)

    def _check_condition(self, node: ast.AST) -> None:
        """Refuse what Python would read in one way and a person in another."""
        advice = None
        match node:
            case ast.BoolOp(_, parts) if any(isinstance(part, ast.Constant) for part in parts):
                advice = "Write out each comparison, as in x == 1 or x == 2, or use x in [1, 2]."
            case ast.Compare(ast.UnaryOp(ast.Invert())):
                advice = "Put brackets after ~, as in ~(x > 1)."
            case ast.Compare(_, [ast.Eq() | ast.NotEq()], [ast.List() | ast.Tuple()]):
                advice = "Test for one of several values with in, as in x in [1, 2]."
            case ast.Compare(left, [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()], [right]):
                column, other = (left, right) if isinstance(left, ast.Name) else (right, left)
                for value in getattr(other, "elts", [other]):
                    if isinstance(column, ast.Name) and isinstance(value, ast.Constant):
                        self.compared.append((self._quoted.get(column.id, column.id), value.value))
        if advice:
            raise InputError(f"{self.text[:60]!r} can be read in two ways. {advice}")

    def _evaluate(self, node: ast.AST, frame: Mapping[str, Any]) -> Any:
        def value(part: ast.AST) -> Any:
            return self._evaluate(part, frame)

        def number(part: ast.AST) -> Any:
            # As floats, a huge power overflows at once, and text cannot be multiplied.
            return np.asarray(value(part), dtype=float)[()]

        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                column = frame[self._quoted.get(name, name)]
                return column.astype(np.int64) if column.dtype.kind == "b" else column
            case ast.List(parts) | ast.Tuple(parts):
                return [value(part) for part in parts]
            case ast.UnaryOp(sign, operand):
                return _OPERATORS[type(sign)](number(operand))
            case ast.BinOp(left, sign, right):
                return _OPERATORS[type(sign)](number(left), number(right))
            case ast.BoolOp(sign, parts):
                return reduce(_OPERATORS[type(sign)], map(number, parts))
            case ast.Compare(left, signs, rest):
                sides = [value(part) for part in (left, *rest)]
                if len({_is_text(side) for side in sides} - {None}) > 1:
                    raise InputError(f"{self.text[:60]!r} compares text with a number. Correct its quotes.")
                tests = (_COMPARISONS[type(sign)](*sides[at : at + 2]) for at, sign in enumerate(signs))
                return reduce(np.logical_and, tests)
        assert isinstance(node, ast.Call)
        name, arguments = _function_name(node), [value(part) for part in node.args]
        keywords = {str(key.arg).replace("reference", "base"): value(key.value) for key in node.keywords}
        if name in _LEARNING:
            if any(
                isinstance(size, int | float) and size > 50 for size in (*arguments[1:], *keywords.values())
            ):
                raise InputError(f"{self.text} has too many terms. Use 50 or fewer.")
            learned = self._learned.setdefault(ast.unparse(node), {})
            return _LEARNING[name](number(node.args[0]), *arguments[1:], **keywords, _state=learned)
        if len(arguments) > getattr(_PLAIN[name], "nin", 3):
            raise InputError(f"{name} has too many arguments in {self.text}.")
        if isinstance(_PLAIN[name], np.ufunc):  # NumPy would take the exp of a comparison in half precision.
            arguments = [np.asarray(each, dtype=float)[()] for each in arguments]
        return _PLAIN[name](*arguments, **keywords)


Factors = dict[str, Expression]  # a term's, by name; the intercept has none


class _Parser:
    """Sums, `a:b` and `a*b` as in R. What R and arithmetic would read differently is refused, but `x**2`."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._factors: list[Factors] = []

    def parse(self) -> tuple[list[Factors], list[Expression]]:
        """The terms, and the offsets."""
        terms: dict[frozenset[str], Factors] = {frozenset(): {}}
        offsets = []
        for added, node in self._summands(ast.parse(self._as_python() or "1", mode="eval").body):
            if isinstance(node, ast.Constant) and node.value in (0, 1):
                terms.pop(frozenset(), None)
                terms |= {frozenset(): {}} if added == node.value else {}
                continue
            for term in self._expand(node):
                first, *others = term.values()
                if any(each.calls("offset") for each in term.values()):
                    if others:
                        raise self._refusal("put the whole product inside offset()")
                    offsets.append(first if added else Expression(f"-{first.text}"))
                elif added:
                    terms.setdefault(frozenset(term), term)
                elif terms.pop(frozenset(term), None) is None:
                    name = ":".join(term)
                    raise self._refusal(
                        f"- {name} would remove a term that is not there. Write + {name} to estimate its "
                        "coefficient, - offset(...) for a known cost, or I(a - b) for a difference"
                    )
        return list(terms.values()), offsets

    def _as_python(self) -> str:
        """The formula with `_0`, `_1`... for its factors, and ** for the colon, which binds as tightly."""
        tokens, words = list(tokenize(self._text)), []
        while tokens:
            token = tokens.pop(0)
            if token.kind in (Token.Kind.NAME, Token.Kind.PYTHON):
                named = token.kind is Token.Kind.NAME
                source = f"`{token.token}`" if named and not token.token.isidentifier() else token.token
                if len(tokens) > 1 and tokens[0].token in ("**", "^") and tokens[1].kind is Token.Kind.VALUE:
                    source, named, tokens = f"I(({source}) ** {tokens[1].token})", False, tokens[2:]
                expression = Expression(f"`{token.token}`" if named else source)
                words.append(f"_{len(self._factors)}")
                self._factors.append({token.token if named else expression.name: expression})
            elif "~" in token.token or "|" in token.token:
                raise InputError(f"Write only the right side of the formula {self._text!r}, with no ~ or |.")
            elif "**" in token.token or "^" in token.token:
                raise self._refusal("write a power as I((a + b)**2), or interactions as a*b")
            else:
                words.append(token.token.replace(":", "**"))
        return " ".join(words)

    def _summands(self, node: ast.AST) -> list[tuple[bool, ast.AST]]:
        """Each part of the outermost sum, and whether it is added."""
        match node:
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                later = self._summands(right) if isinstance(right, ast.UnaryOp) else [(True, right)]
                return self._summands(left) + [(up == isinstance(sign, ast.Add), part) for up, part in later]
            case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
                return [(isinstance(sign, ast.UAdd), operand)]
        return [(True, node)]

    def _expand(self, node: ast.AST) -> list[Factors]:
        match node:
            case ast.Name(name):
                return [self._factors[int(name[1:])]]
            case ast.BinOp(left, ast.Add(), right):
                return self._expand(left) + self._expand(right)
            case ast.BinOp(left, ast.Mult() | ast.Pow() as sign, right):
                firsts, seconds = self._expand(left), self._expand(right)
                if repeated := set().union(*firsts) & set().union(*seconds):
                    raise self._refusal(f"write the square as I({min(repeated)}**2)")
                products = [first | second for first in firsts for second in seconds]
                if len(products) > MOST_COLUMNS:
                    raise self._refusal(f"use at most {MOST_COLUMNS} terms")
                return firsts + seconds + products if isinstance(sign, ast.Mult) else products
        raise self._refusal(
            "put arithmetic and comparisons inside I(), as in I(a / b), I(a - 1) or I(a > 2), "
            "and a known payoff inside offset(), as in offset(0.5 * a)"
        )

    def _refusal(self, advice: str) -> InputError:
        return InputError(f"In the formula {self._text[:200]!r}, {advice}.")


class Design(NamedTuple):
    """A formula's utility is `matrix @ parameters + offset`, with one column for each of `names`."""

    names: tuple[str, ...]
    matrix: NDArray[np.float64]
    offset: NDArray[np.float64]


class Formula:
    """The right side of a regression formula. It has an intercept unless it says "0 +" or "- 1".

    `offset(x)` is a known payoff: it enters with a coefficient of 1. The first frame that the formula is
    applied to fixes its categories, centres and knots, so that later frames get the same columns.

    Attributes:
        expressions: all that it computes.
        nonlinear: the terms that read one of `outcomes`, which the design lacks. An offset's name is None.
    """

    def __init__(self, text: str, outcomes: Collection[str] = (), first: pd.DataFrame | None = None) -> None:
        self.text = str(text)
        self._outcomes = {*map(plain_name, outcomes)}
        self._first: pd.DataFrame | None = None
        self.expressions: list[Expression] = []
        self.nonlinear: list[tuple[str | None, Expression]] = []
        self._terms: list[Term] = []
        self._offsets: list[Expression] = []
        self._factors: dict[str, Expression] = {}
        self._specification: Any = None
        with _explaining(self.text):
            terms, offsets = _Parser(self.text).parse()
        for offset in offsets:
            self.expressions.append(offset)
            if self._reads_outcome(offset):
                self.nonlinear.append((None, offset))
            else:
                self._offsets.append(offset)
        for term in terms:
            self._add(term)
        self.columns = list(dict.fromkeys(name for each in self.expressions for name in each.columns))
        if first is not None:
            self(first)

    def stored(self) -> dict[str, Any]:
        return {"text": self.text, "outcomes": sorted(self._outcomes), "first": self._first}

    def __call__(self, frame: pd.DataFrame) -> Design:
        values = {name: _as_factor(expression(frame)) for name, expression in self._factors.items()}
        plain = all(type(each) is np.ndarray and each.ndim == 1 for each in values.values())
        names, matrix = (self._products if plain else self._coded)(values, len(frame))
        if self._first is None and (not plain or any(each.stored()["learned"] for each in self.expressions)):
            read = [name for name in self.columns if plain_name(name) not in self._outcomes]
            self._first = with_columns(frame, read)[read].reset_index(drop=True)
        offset = sum((each.numbers(frame) for each in self._offsets), np.zeros(len(frame)))
        if not (np.isfinite(matrix).all() and np.isfinite(offset).all()):
            row, column = np.argwhere(~np.isfinite(np.c_[matrix, offset]))[0]
            read = [name for name in self.columns if plain_name(name) not in self._outcomes]
            at = ", ".join(f"{name} = {with_columns(frame, [name])[name].iloc[row]}" for name in read)
            raise row_error(
                frame, row, f"{(*names, 'the offset')[column]} is not finite at {at}. Change the formula."
            )
        return Design(names, matrix, offset)

    def _products(self, values: dict[str, Any], rows: int) -> tuple[tuple[str, ...], NDArray[np.float64]]:
        """The design of plain numbers, as `formulaic` would give it at many times the cost."""
        terms = sorted(self._terms, key=lambda term: term.degree)
        matrix = np.ones((rows, len(terms)), order="F")
        for column, term in zip(matrix.T, terms, strict=True):
            for factor in term.factors if term.degree else ():
                column *= values[factor.expr]
        names = (":".join(each.expr for each in term.factors) if term.degree else "" for term in terms)
        return tuple(name or "Intercept" for name in names), matrix

    def _coded(self, values: dict[str, Any], rows: int) -> tuple[tuple[str, ...], NDArray[np.float64]]:
        specification = self._specification or formulaic.ModelSpec(
            formula=formulaic.SimpleFormula(self._terms), output="numpy", na_action="ignore"
        )
        self._check_size(values)
        with _explaining(self.text), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            built = specification.get_model_matrix(pd.DataFrame(index=range(rows)), context=values)
        self._specification = built.model_spec
        names = tuple(built.model_spec.column_names)
        return names, np.asarray(built, dtype=float).reshape(rows, len(names))

    def _reads_outcome(self, expression: Expression) -> bool:
        return any(plain_name(name) in self._outcomes for name in expression.columns)

    def _add(self, term: Factors) -> None:
        self.expressions += term.values()
        if not any(map(self._reads_outcome, term.values())):
            self._factors |= term
            factors = [Factor(name, eval_method="lookup") for name in term]
            self._terms.append(Term(factors or [Factor("1", eval_method="literal")]))
        elif any(each.calls(name) for each in term.values() for name in ("C", *_LEARNING)):
            raise InputError(f"Write {':'.join(term)} as plain arithmetic, as in I(wage * (sector == 'a')).")
        else:
            product = " * ".join(f"({each.text})" for each in term.values())
            self.nonlinear.append((":".join(term), Expression(product)))

    def _check_size(self, values: dict[str, Any]) -> None:
        levels = {
            name: pd.Series(getattr(each, "__wrapped__", each)).nunique()
            for name, each in values.items()
            if self._factors[name].calls("C") or getattr(each, "dtype", np.dtype(float)).kind == "O"
        }
        for term in self._terms:
            if (size := np.prod([float(levels.get(each.expr, 1)) for each in term.factors])) > MOST_COLUMNS:
                raise InputError(
                    f"{term} has {size:.0f} categories, and at most {MOST_COLUMNS} are possible. Group them."
                )


def quoted(name: str) -> str:
    """A column's name as an expression must spell it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _parsed(source: str) -> ast.expr:
    python = _SIGN_OR_TEXT.sub(lambda match: _SIGNS.get(match[0], match[0]), source)
    return ast.parse(python, mode="eval").body


def _is_complete(values: Any) -> bool:
    return values.dtype == np.float64 and values.ndim == 1 and not np.isnan(values).any()


def _as_factor(values: Any) -> Any:
    plain = type(values) in (np.ndarray, pd.Series)
    if plain and values.dtype.kind in "biuf":
        return np.asarray(values, dtype=float)
    if plain and isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    return pd.Series(values, dtype=object) if plain else values


def _is_text(values: Any) -> bool | None:
    """By the first value. None if there is none, or it is a date, which may be compared with text."""
    first = next(iter(values), None) if np.ndim(values) else values
    return True if isinstance(first, str) else False if isinstance(first, int | float | np.number) else None


def _function_name(call: ast.Call) -> str:
    name = ast.unparse(call.func)
    return _SPELLINGS.get(name, name)


@contextmanager
def _explaining(text: str) -> Iterator[None]:
    if len(text) > LONGEST_FORMULA:
        raise InputError(f"A formula may have at most {LONGEST_FORMULA} characters.")
    try:
        yield
    except InputError:
        raise
    except DataMismatchWarning as error:
        new = re.search(r"\{.*\}", str(error))
        named = re.sub(r"np\.\w+\((.*?)\)", r"\1", new[0][:200]) if new else error
        raise InputError(
            f"The formula {text!r} meets a category that its first data lacked: {named}. Group it with "
            "others, as in C(min(x, 5)), or keep the column to the values that were seen, with levels."
        ) from None
    except (FormulaicError, SyntaxError, ValueError, TypeError, LookupError, RuntimeError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n")[0]
        raise InputError(f"The formula {text[:200]!r} cannot be used: {reason}") from None
