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

from .._checks import listed, suggestion

_QUOTED = r"""Q\(\s*(?:"[^"]*"|'[^']*')\s*\)|`[^`]*`"""


class Factor(patsy.EvalFactor):
    """A patsy factor that prints as the user typed it."""

    def __init__(self, code: str, label: str) -> None:
        super().__init__(code)
        self.label = label

    def name(self) -> str:
        """Return the name that design columns are built from."""
        return self.label


def _unquoted(text: str) -> str:
    if not re.fullmatch(_QUOTED, text):
        return text
    return text[1:-1] if text[0] == "`" else text[2:-1].strip()[1:-1]


def split(formula: Any) -> tuple[list[str], str]:
    """Return the names on the left of the tilde, and the text on its right."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as '~ age', not a {type(formula).__name__}.")
    match = re.fullmatch(rf"((?:{_QUOTED}|[^~])*)~(.*)", formula, re.DOTALL)
    left, right = (match[1].strip(), match[2].strip()) if match else ("", formula.strip())
    if not right:
        raise ValueError(f"The formula {formula!r} has no right side. Use '~ 1' for no covariates.")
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
    variables: dict[str, bool]  # each column, and whether it is used only inside C()
    outside: dict[str, Any]  # variables that are vectors in the caller's namespace
    namespace: dict[str, Any]  # functions, modules and constants from there


def _factor(code: str, columns: pd.Index) -> Factor:
    """Quote a column name that is not a Python name."""
    if not (code.isidentifier() and code.isascii()) or keyword.iskeyword(code):
        for name in columns:  # patsy has respaced the text
            if isinstance(name, str) and name.replace(" ", "") == code.replace(" ", ""):
                return Factor(f"Q({name!r})", name)
    return Factor(code, code)


def _unknown(name: str, code: str, columns: pd.Index) -> ValueError:
    return ValueError(
        f"The formula uses {name!r} (in {code!r}), which is not a column of the data."
        f"{suggestion(name, columns)} Write a name with spaces or dots as Q('my name'). "
        f"The columns are {listed(columns, 12)}."
    )


def parse(right: str, frame: pd.DataFrame, environment: Mapping[str, Any]) -> RightSide:
    """Find the columns and the outside names that the right side of a formula uses."""
    try:
        parsed = patsy.ModelDesc.from_formula(right)
    except patsy.PatsyError as error:
        raise ValueError(
            f"The formula cannot be read. Write unusual column names as Q('my name').\n{error}"
        ) from None
    if parsed.lhs_termlist:
        raise ValueError("The formula has more than one '~'.")
    terms = [
        patsy.Term([_factor(factor.code, frame.columns) for factor in term.factors])
        for term in parsed.rhs_termlist
    ]
    side = RightSide(patsy.ModelDesc([], terms), {}, {}, {})
    functions: set[str | None] = set()
    for factor in (factor for term in terms for factor in term.factors):
        try:
            nodes = list(ast.walk(ast.parse(factor.code, mode="eval")))
        except SyntaxError:
            raise _unknown(factor.label, right, frame.columns) from None
        if any(_is_caret_power(node) for node in nodes):
            raise ValueError(
                f"The formula has {factor.label!r}, but ^ is not a power in Python. Write **, as "
                "in I(x ** 2)."
            )
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        functions |= {getattr(node, "id", None) for node in called}
        wrapped = {node.args[0] for node in nodes if _calls(node, "C")}  # type: ignore[attr-defined]
        bound = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        for node in nodes:
            if (name := _column_named(node)) is None or name in bound:
                continue
            value = environment.get(name, np if name == "np" else None)
            is_vector = isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (
                len(frame),
            )
            if node not in called and (name in frame.columns or is_vector):
                side.variables[name] = side.variables.get(name, True) and node in wrapped
                if name not in frame.columns:
                    side.outside[name] = value
            elif node is nodes[1] or isinstance(value, pd.DataFrame):
                raise _unknown(name, factor.label, frame.columns)
            elif value is not None and (node not in called or callable(value)):
                side.namespace[name] = value
            elif not hasattr(patsy.builtins, name) and not hasattr(builtins, name):
                raise _unknown(name, factor.label, frame.columns)
    if both := [name for name in side.variables if name in functions]:
        raise ValueError(
            f"The formula uses {listed(both)} as a column and as a function. Rename the column."
        )
    return side
