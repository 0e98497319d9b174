"""The elementwise torch functions that a kernel can run, with their derivatives."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Formula(NamedTuple):
    """C++ in the operands {a}, {b} and {c}, and in the value {v}.

    Attributes:
        partials: The derivative by each operand.
        affine_in: The sets of operands in which the value is affine, such as "ab".
        is_test: Whether torch gives a boolean, where the kernel has 0 or 1.
    """

    value: str
    partials: tuple[str, ...]
    affine_in: tuple[str, ...] = ()
    is_test: bool = False
    operands: tuple[Any, ...] = ()


# What may be asked of a tensor without reading its values.
METADATA = {"shape", "size", "ndim", "dim", "dtype", "device", "is_cpu", "is_cuda"}

_SIGN = "T({a} > 0) - T({a} < 0)"
_LOGISTIC = "1 / (1 + exp(-{a}))"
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
    "silu": ("{a} / (1 + exp(-{a}))", f"{{v}} + (1 - {{v}}) * {_LOGISTIC}"),
    "softsign": ("{a} / (1 + fabs({a}))", "1 / ((1 + fabs({a})) * (1 + fabs({a})))"),
    "softplus": (
        "{a} > 20 ? {a} : log1p(exp(at_most({a}, T(20))))",
        f"{{a}} > 20 ? 1 : {_LOGISTIC}",
    ),
    "relu": ("at_least({a}, T(0))", "T({a} > 0)"),
    "abs": ("fabs({a})", _SIGN),
    "sign": (_SIGN, "0"),
}
_FORMULAS = {
    **{name: Formula(value, (slope,)) for name, (value, slope) in _UNARY.items()},
    "clone": Formula("{a}", ("1",), ("a",)),
    "neg": Formula("-{a}", ("-1",), ("a",)),
    "add": Formula("{a} + {b}", ("1", "1"), ("a", "b", "ab")),
    "sub": Formula("{a} - {b}", ("1", "-1"), ("a", "b", "ab")),
    "mul": Formula("{a} * {b}", ("{b}", "{a}"), ("a", "b")),
    "div": Formula("{a} / {b}", ("1 / {b}", "-{v} / {b}"), ("a",)),
    "pow": Formula("pow({a}, {b})", ("{b} * pow({a}, {b} - 1)", "{v} * log({a})")),
    "maximum": Formula("{a} < {b} || {b} != {b} ? {b} : {a}", ("T({a} >= {b})", "T({a} < {b})")),
    "minimum": Formula("{a} > {b} || {b} != {b} ? {b} : {a}", ("T({a} <= {b})", "T({a} > {b})")),
    "clamp": Formula(
        "at_most(at_least({a}, {b}), {c})",
        ("T({v} == {a})", "T({a} < {b})", "T({a} > {c})"),
    ),
    "where": Formula("{a} != 0 ? {b} : {c}", ("0", "T({a} != 0)", "T({a} == 0)")),
    **{
        name: Formula(f"T({{a}} {sign} {{b}})", ("0", "0"), is_test=True)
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


def formula_for(name: str, arguments: Sequence[Any], options: dict[str, Any]) -> Formula | None:
    """Return the formula of a call, with its operands."""
    name, operands = name.strip("_"), list(arguments)
    if name in _REVERSED:
        name, operands = name[1:], operands[::-1]
    name = _ALIASES.get(name, name)
    options = {key: value for key, value in options.items() if key != "inplace"}
    if name == "clamp":
        low, high, *_ = *operands[1:], None, None
        low, high = options.pop("min", low), options.pop("max", high)
        operands[1:] = -float("inf") if low is None else low, float("inf") if high is None else high
    if name == "softplus" and operands[1:] == [1, 20]:
        del operands[1:]
    formula = _FORMULAS.get(name)
    if formula is None or options or len(operands) != len(formula.partials):
        return None
    if name == "pow" and isinstance(operands[1], int | float):
        if operands[1] == 0.5:
            formula, operands = _FORMULAS["sqrt"], operands[:1]
        elif operands[1] in range(1, _MOST_FACTORS + 1):
            formula, operands = _whole_power(int(operands[1])), operands[:1]
    return formula._replace(operands=tuple(operands))


def _whole_power(power: int) -> Formula:
    slope = " * ".join([str(power), *["{a}"] * (power - 1)])
    return Formula(" * ".join(["{a}"] * power), (slope,), ("a",) if power == 1 else ())
