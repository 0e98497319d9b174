"""An elementwise module as C++, found by watching which torch functions it calls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ensf_lr.runtime.native.formulas import METADATA, Formula, formula_for


class Expression(NamedTuple):
    """A function of one number.

    Attributes:
        code: Defines `H(x, c, stride)`, a `Curve`. It reads constant j at `c[j * stride]`.
        constants: Numbers, or tensors with one entry or one for each input. They are not part of
            the code, so that a new value needs no new kernel.
        affine: Whether H(x) = a x + b.
        plain_gradient: Whether autograd's derivative is the mathematical one.
    """

    code: str
    constants: list[Any]
    affine: bool
    plain_gradient: bool

    def table(self, dtype: torch.dtype) -> Tensor:
        """Return the constants with shape `(constants, 1)` or `(constants, inputs)`."""
        rows = [torch.as_tensor(c, dtype=dtype).detach().cpu().flatten() for c in self.constants]
        return (
            torch.stack(torch.broadcast_tensors(*rows)) if rows else torch.ones(0, 1, dtype=dtype)
        )


def trace(function: Callable[[Tensor], Any], inputs: int, like: Tensor) -> Expression | None:
    """Return what `function` does to each of its inputs, or None if that is no known formula."""
    x = like.new_ones(2, inputs, requires_grad=False)
    tracer = _Tracer(x)
    try:
        with torch.enable_grad(), tracer:
            output = function(x)
    except Exception:  # The torch code meets a real fault again, and reports it.
        return None
    if tracer.lost or (result := tracer.values.get(id(output))) is None:
        return None
    head = "template <class T> INLINE Curve<T> H(T v0, const T* c, int64_t stride) {"
    tail = f"return {{v{result.number}, d{result.number}}};", "}"
    code = "\n".join([head, "const T d0 = 1;", *tracer.lines, *tail])
    return Expression(code, tracer.constants, result.affine, tracer.plain_gradient)


class _Value(NamedTuple):
    tensor: Tensor  # Held, so that its id is not used again.
    number: int
    affine: bool


class _Tracer(TorchFunctionMode):
    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.shape = x.shape
        self.values = {id(x): _Value(x, 0, True)}
        self.lines: list[str] = []
        self.constants: list[Any] = []
        self.lost, self.plain_gradient = False, True

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        options = options or {}
        output = function(*arguments, **options)
        name = function.__name__
        name = function.__self__.__name__ if name == "__get__" else name
        if name in ("to", "type_as"):  # Only the first argument's values matter.
            arguments, options = arguments[:1], {}
        if self.lost or name in METADATA or not self._is_traced([*arguments, *options.values()]):
            return output
        formula = formula_for(name, arguments, options)
        dtypes = (torch.bool,) if formula and formula.is_test else (torch.float32, torch.float64)
        fits = isinstance(output, Tensor) and output.shape == self.shape and output.dtype in dtypes
        if formula and fits:
            self._record(formula, output)
        else:
            self.lost = True
        return output

    def _is_traced(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(map(self._is_traced, value))
        return id(value) in self.values

    def _record(self, formula: Formula, output: Tensor) -> None:
        number, names, moving = len(self.lines) + 1, {}, []
        for letter, operand in zip("abc", formula.operands, strict=False):
            if (known := self.values.get(id(operand))) is not None:
                names[letter] = f"v{known.number}"
                moving.append((letter, known))
            elif self._is_constant(operand):
                names[letter] = f"c[{len(self.constants)} * stride]"
                is_tensor = isinstance(operand, Tensor)
                self.constants.append(operand.detach().clone() if is_tensor else operand)
            else:
                self.lost = True
                return
        names["v"] = f"v{number}"
        terms = [f"({formula.partials['abc'.index(k)]}) * d{known.number}" for k, known in moving]
        line = f"const T {{v}} = {formula.value}, d{number} = {' + '.join(terms)};"
        self.lines.append(line.format(**names))
        affine = "".join(letter for letter, _ in moving) in formula.affine_in
        self.values[id(output)] = _Value(
            output, number, affine and all(v.affine for _, v in moving)
        )
        # Gradients are off inside an autograd.Function, whose backward may be anything.
        self.plain_gradient &= torch.is_grad_enabled()

    def _is_constant(self, operand: Any) -> bool:
        if isinstance(operand, Tensor):
            return operand.shape[:-1].numel() == 1
        return isinstance(operand, int | float)
