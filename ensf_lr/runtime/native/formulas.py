"""The elementwise torch functions that a kernel can run, with autograd's rules for them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch


class Formula(NamedTuple):
    """C++ in the operands {a}, {b} and {c}, the value {v} and the gradient {g} that reaches it.

    Attributes:
        backward: The gradient that goes on to each operand, or None. Where autograd selects and
            does not multiply, so does this: an infinite gradient then gives 0 and not NaN.
        affine_in: The sets of operands in which the value is affine, such as "ab".
        keywords: torch's names for the operands.
        is_test: Whether torch gives a boolean, where the kernel has 0 or 1.
    """

    value: str
    backward: tuple[str | None, ...]
    affine_in: tuple[str, ...] = ()
    keywords: tuple[str, ...] = ("input", "other")
    is_test: bool = False


# What may be asked of a tensor without reading its values.
METADATA = {"shape", "size", "ndim", "dim", "dtype", "device", "is_cpu", "is_cuda"}

_SIGN = "T({a} > 0) - T({a} < 0)"
_LOGISTIC = "1 / (1 + exp(-{a}))"
# Each function's value and derivative.
_UNARY = {
    "square": ("{a} * {a}", "2 * {a}"),
    "sqrt": ("sqrt({a})", "T(0.5) / {v}"),
    "rsqrt": ("1 / sqrt({a})", "T(-0.5) * {v} * {v} * {v}"),
    "reciprocal": ("1 / {a}", "-{v} * {v}"),
    "exp": ("exp({a})", "{v}"),
    "expm1": ("expm1({a})", "{v} + 1"),
    "log": ("log({a})", "1 / {a}"),
    "log1p": ("log1p({a})", "1 / (1 + {a})"),
    "log2": ("log2({a})", "T(1.4426950408889634) / {a}"),
    "log10": ("log10({a})", "T(0.4342944819032518) / {a}"),
    "sin": ("sin({a})", "cos({a})"),
    "cos": ("cos({a})", "-sin({a})"),
    "tan": ("tan({a})", "1 + {v} * {v}"),
    "asin": ("asin({a})", "1 / sqrt(1 - {a} * {a})"),
    "acos": ("acos({a})", "-1 / sqrt(1 - {a} * {a})"),
    "atan": ("atan({a})", "1 / (1 + {a} * {a})"),
    "sinh": ("sinh({a})", "cosh({a})"),
    "cosh": ("cosh({a})", "sinh({a})"),
    "tanh": ("tanh({a})", "1 - {v} * {v}"),
    "asinh": ("asinh({a})", "1 / sqrt(1 + {a} * {a})"),
    "erf": ("erf({a})", "T(1.1283791670955126) * exp(-{a} * {a})"),
    "sigmoid": (_LOGISTIC, "{v} * (1 - {v})"),
    "silu": ("{a} / (1 + exp(-{a}))", f"{{v}} + (1 - {{v}}) * ({_LOGISTIC})"),
    "softsign": ("{a} / (1 + fabs({a}))", "1 / ((1 + fabs({a})) * (1 + fabs({a})))"),
    "softplus": (
        "{a} > 20 ? {a} : log1p(exp(at_most({a}, T(20))))",
        f"{{a}} > 20 ? 1 : {_LOGISTIC}",
    ),
    "abs": ("fabs({a})", _SIGN),
}
_SHARED = "({a} == {b} ? {g} / 2 : {g})"  # Operands that tie get half each.
FORMULAS = {
    **{name: Formula(value, (f"{{g}} * ({slope})",)) for name, (value, slope) in _UNARY.items()},
    "relu": Formula("at_least({a}, T(0))", ("{v} <= 0 ? 0 : {g}",)),
    "sign": Formula(_SIGN, ("0",)),
    "clone": Formula("{a}", ("{g}",), ("a",)),
    "neg": Formula("-{a}", ("-{g}",), ("a",)),
    "add": Formula("{a} + {b}", ("{g}", "{g}"), ("a", "b", "ab")),
    "sub": Formula("{a} - {b}", ("{g}", "-{g}"), ("a", "b", "ab")),
    "mul": Formula("{a} * {b}", ("{g} * {b}", "{g} * {a}"), ("a", "b")),
    "div": Formula("{a} / {b}", ("{g} / {b}", "-{g} * ({v} / {b})"), ("a",)),
    "pow": Formula(
        "pow({a}, {b})",
        (
            "{b} == 0 ? 0 : {g} * ({b} * pow({a}, {b} - 1))",
            "{g} * ({a} == 0 && {b} >= 0 ? 0 : {v} * log({a}))",
        ),
        keywords=("input", "exponent"),
    ),
    "maximum": Formula(
        "larger({a}, {b})", ("{a} < {b} ? 0 : " + _SHARED, "{a} > {b} ? 0 : " + _SHARED)
    ),
    "minimum": Formula(
        "smaller({a}, {b})", ("{a} > {b} ? 0 : " + _SHARED, "{a} < {b} ? 0 : " + _SHARED)
    ),
    "clamp": Formula(
        "smaller(larger({a}, {b}), {c})",
        (
            "{a} >= {b} && {a} <= {c} ? {g} : 0",
            "{a} < {b} && {b} < {c} ? {g} : 0",
            "{a} > {c} || {c} < {b} ? {g} : 0",
        ),
        keywords=("input", "min", "max"),
    ),
    "where": Formula(
        "{a} != 0 ? {b} : {c}",
        (None, "{a} != 0 ? {g} : 0", "{a} != 0 ? 0 : {g}"),
        keywords=("condition", "input", "other"),
    ),
    **{
        name: Formula(f"T({{a}} {sign} {{b}})", (None, None), is_test=True)
        for name, sign in {"gt": ">", "ge": ">=", "lt": "<", "le": "<="}.items()
    },
}
_ALIASES = {
    **dict.fromkeys(("to", "type_as", "contiguous", "double", "float", "positive"), "clone"),
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh")},
    "truediv": "div",
    "clip": "clamp",
    "absolute": "abs",
}
_REVERSED = ("radd", "rsub", "rmul", "rdiv", "rtruediv", "rpow")
_MOST_FACTORS = 8


def formula_for(
    function: Any, arguments: Sequence[Any], options: dict[str, Any]
) -> tuple[Formula, list[Any]] | None:
    """Return the formula of a call and its operands, or None if any part of it is unknown."""
    called = function.__name__.strip("_")
    name = called[1:] if called in _REVERSED else called
    if (formula := FORMULAS.get(name := _ALIASES.get(name, name))) is None:
        return None
    keywords = formula.keywords[: len(formula.backward)]
    order = keywords
    if name == "where" and function is not torch.where:
        order = "input", "condition", "other"  # x.where(c, y) is torch.where(c, x, y).
    if name == "softplus" and list(arguments[1:]) == [1, 20]:
        arguments = arguments[:1]
    given = dict(zip(order, arguments, strict=False)) | options
    given.pop("inplace", None)
    if name == "clamp":
        given = {"min": -math.inf, "max": math.inf} | {
            key: value for key, value in given.items() if value is not None
        }
    if len(arguments) > len(keywords) or given.keys() != set(keywords):
        return None
    operands = [given[key] for key in keywords][:: -1 if called in _REVERSED else 1]
    if name == "pow" and isinstance(power := operands[1], int | float):
        if power == 0.5:
            return FORMULAS["sqrt"], operands[:1]
        if power in range(1, _MOST_FACTORS + 1):
            return _whole_power(int(power)), operands[:1]
    return formula, operands


def _whole_power(power: int) -> Formula:
    slope = " * ".join([str(power), *["{a}"] * (power - 1)])
    affine_in = ("a",) if power == 1 else ()
    return Formula(" * ".join(["{a}"] * power), (f"{{g}} * ({slope})",), affine_in)
