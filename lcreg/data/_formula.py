"""Reading a formula: its left side as names, never evaluated, and its right side by patsy."""

from __future__ import annotations

import ast
import builtins
import keyword
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..common._checks import listed
from ._frames import find_header, header_key, not_a_column
from ._terms import Factor

_QUOTED = r"""Q\(\s*(?:"[^"]*"|'[^']*')\s*\)|`[^`]*`"""


def _unquoted(text: str) -> str:
    if not re.fullmatch(_QUOTED, text):
        return text
    return text[1:-1] if text[0] == "`" else text[2:-1].strip()[1:-1]


def sides(formula: Any) -> tuple[str, str]:
    """Return the text on the left of the tilde, and on its right."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as '~ age', not a {type(formula).__name__}.")
    match = re.fullmatch(rf"((?:{_QUOTED}|[^~])*)~(.*)", formula, re.DOTALL)
    left, right = (match[1].strip(), match[2].strip()) if match else ("", formula.strip())
    if not right:
        raise ValueError(f"The formula {formula!r} has no right side. Use '~ 1' for no covariates.")
    return left, right


def split(formula: Any) -> tuple[list[str], str]:
    """Return the names on the left, and the text on the right."""
    left, right = sides(formula)
    separator = "+"
    if inner := re.fullmatch(r"cbind\s*\((.*)\)", left, re.DOTALL):
        left, separator = inner[1], ","
    parts = re.findall(rf"(?:{_QUOTED}|[^{separator}])+", left)
    return [_unquoted(part.strip()) for part in parts if part.strip()], right


def _column_named(node: ast.AST) -> str | None:
    """Return the name that a bare name or Q("name") stands for."""
    if isinstance(node, ast.Name):
        return node.id
    if _calls(node, "Q") and isinstance(argument := node.args[0], ast.Constant):  # type: ignore[attr-defined]
        return str(argument.value)
    return None


def _calls(node: ast.AST, function: str) -> bool:
    return (
        isinstance(node, ast.Call) and getattr(node.func, "id", "") == function and bool(node.args)
    )


def _is_caret_power(node: ast.AST) -> bool:
    """Recognize R's x^2. Between two conditions, ^ is a real exclusive or."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)):
        return False
    exponent = node.right
    while isinstance(exponent, ast.BinOp | ast.UnaryOp):  # ^ binds last: x^2 / 10 is x^(2 / 10)
        exponent = exponent.left if isinstance(exponent, ast.BinOp) else exponent.operand
    return isinstance(exponent, ast.Constant) and not isinstance(exponent.value, bool)


@dataclass(frozen=True)
class RightSide:
    """The terms of a formula, and what their names refer to."""

    description: patsy.ModelDesc
    expressions: list[Factor]  # the factors that are more than a column, bare or in C()
    variables: dict[str, bool]  # each column, and whether it is used only inside C()
    outside: dict[str, Any]  # variables that are vectors in the caller's namespace
    namespace: dict[str, Any]  # functions, modules and constants from there

    @property
    def factors(self) -> list[Factor]:
        """The distinct factors of the terms."""
        return list(
            dict.fromkeys(x for term in self.description.rhs_termlist for x in term.factors)
        )


def _factor(code: str, columns: pd.Index) -> Factor:
    """Quote a column name that is not a Python name."""
    if not (code.isidentifier() and code.isascii()) or keyword.iskeyword(code):
        names = [name for name in columns if isinstance(name, str)]
        # patsy has respaced the text.
        exact = [name for name in names if name.replace(" ", "") == code.replace(" ", "")]
        alike = [name for name in names if header_key(name) == header_key(code)]
        if exact or len(alike) == 1:
            name = (exact or alike)[0]
            return Factor(f"Q({name!r})", name, [])
    return Factor(code, code, [])


def _unknown(name: str, code: str, frame: pd.DataFrame) -> ValueError:
    quoting = " Write a name with spaces or dots as Q('my name')."
    return ValueError(
        f"The formula uses {name!r} (in {code!r}), which is not a column of the data."
        f"{not_a_column(frame, name, quoting)}"
    )


def described(text: str, what: str = "The formula") -> patsy.ModelDesc:
    """Split a formula into its terms."""
    try:
        return patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise ValueError(
            f"{what} cannot be read. Write unusual column names as Q('my name').\n{error}"
        ) from None


def parse(right: str, frame: pd.DataFrame, environment: Mapping[str, Any]) -> RightSide:
    """Find the columns and the outside names that the right side of a formula uses."""
    parsed = described(right)
    if parsed.lhs_termlist:
        raise ValueError("The formula has more than one '~'.")
    factors = {
        factor.code: _factor(factor.code, frame.columns)
        for term in parsed.rhs_termlist
        for factor in term.factors
    }
    terms = [patsy.Term([factors[x.code] for x in term.factors]) for term in parsed.rhs_termlist]
    side = RightSide(patsy.ModelDesc([], terms), [], {}, {}, {})
    functions: set[str | None] = set()
    for factor in factors.values():
        try:
            nodes = list(ast.walk(ast.parse(factor.code, mode="eval")))
        except SyntaxError:
            raise _unknown(factor.label, right, frame) from None
        if any(_is_caret_power(node) for node in nodes):
            raise ValueError(
                f"The formula has {factor.label!r}, but ^ is not a power in Python. Write **, as "
                "in I(x ** 2)."
            )
        functions |= {
            getattr(node.func, "id", None) for node in nodes if isinstance(node, ast.Call)
        }
        _resolve_names(factor, nodes, side, frame, environment)
    if both := [name for name in side.variables if name in functions]:
        raise ValueError(
            f"The formula uses {listed(both)} as a column and as a function. Rename the column."
        )
    return side


def _resolve_names(
    factor: Factor,
    nodes: list[ast.AST],
    side: RightSide,
    frame: pd.DataFrame,
    environment: Mapping[str, Any],
) -> None:
    """Note what each name of a factor refers to: a column, an outside vector, or a constant."""
    whole = nodes[1]
    wrapped = whole.args[0] if _calls(whole, "C") else None  # type: ignore[attr-defined]
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    bound = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    lookups = {
        argument
        for node in nodes
        if isinstance(node, ast.Call)
        and getattr(node.func, "attr", "") in ("map", "replace", "isin")
        for argument in node.args
    }
    plain = False
    for node in nodes:
        if (name := _column_named(node)) is None or name in bound:
            continue
        value = environment.get(name, np if name == "np" else None)
        is_vector = isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (
            len(frame),
        )
        is_vector = is_vector and node not in lookups
        builtin = hasattr(patsy.builtins, name) or hasattr(builtins, name)
        must_be_column = node in (whole, wrapped) or (value is None and not builtin)
        is_column = name in frame.columns or (
            must_be_column and not is_vector and find_header(frame, name) is not None
        )
        if node not in called and (is_column or is_vector):
            side.variables[name] = side.variables.get(name, True) and node is wrapped
            factor.columns += [name] * (name not in factor.columns)
            plain = plain or node in (whole, wrapped)
            if not is_column:
                side.outside[name] = value
        elif node is whole or isinstance(value, pd.DataFrame):
            raise _unknown(name, factor.label, frame)
        elif value is not None and (node not in called or callable(value)):
            side.namespace[name] = value
        elif not builtin:
            raise _unknown(name, factor.label, frame)
    if not plain:
        side.expressions.append(factor)
