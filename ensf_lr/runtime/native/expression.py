"""An elementwise module as C++, found by watching which torch functions it calls."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ensf_lr.runtime.boundary import all_packaged
from ensf_lr.runtime.native.formulas import METADATA, Formula, formula_for
from ensf_lr.runtime.native.library import Library, NativeKernel
from ensf_lr.runtime.randomness import keeping_global_state

EVALUATE = """
extern "C" void evaluate(const real* x, const real* constants, int64_t rows, int64_t inputs,
                         real* values, real* slopes) {
    for (int64_t i = 0; i < rows * inputs; i++) {
        const Curve<real> h = H(x[i], constants + i % inputs, inputs);
        values[i] = h.value, slopes[i] = h.slope;
    }
}
"""
_RANDOM = ("rand", "normal", "uniform", "bernoulli", "poisson", "multinomial", "exponential")
_PROBES = 0, 1, -1, 0.37, -0.61, 2.3, -2.9, 0.013, -0.027, 7.1, -6.3, 23.5, -31.5
_PROBED_ELEMENTS = 2**16

_evaluator = NativeKernel()
_verdicts: dict[Hashable, tuple[bool, bool]] = {}


class Expression(NamedTuple):
    """A function of one number.

    Attributes:
        code: Defines `H(x, c, stride)`, a `Curve`. It reads constant j at `c[j * stride]`.
        constants: Numbers, or tensors with one entry or one for each input. They are not part of
            the code, so that a new value needs no new kernel.
        affine: Whether H(x) = a x + b.
        plain_gradient: Whether the code's slope is autograd's.
    """

    code: str
    constants: list[Any]
    affine: bool
    plain_gradient: bool

    def table(self, dtype: torch.dtype) -> Tensor:
        """Return the constants with shape `(constants, 1)` or `(constants, inputs)`."""
        rows = [
            torch.as_tensor(c, dtype=dtype, device="cpu").detach().flatten() for c in self.constants
        ]
        if not rows:
            return torch.ones(0, 1, dtype=dtype, device="cpu")
        return torch.stack(torch.broadcast_tensors(*rows))


def trace(function: Callable[[Tensor], Any], inputs: int, like: Tensor) -> Expression | None:
    """Return what `function` does to each of its inputs, or None if that is no known formula.

    Where kernels run, a formula that is new to this process is first compared with torch.
    """
    x = like.new_ones(2, inputs, requires_grad=False)
    tracer = _Tracer(x)
    is_ours = isinstance(function, nn.Module) and all_packaged(function)
    try:
        with nullcontext() if is_ours else keeping_global_state(), torch.enable_grad(), tracer:
            output = function(x)
    except Exception:  # The torch code meets a real fault again, and reports it.
        return None
    if tracer.lost or (result := tracer.values.get(id(output))) is None:
        return None
    expression = Expression(tracer.code(result), tracer.constants, result.affine, tracer.plain)
    key = expression.code, tuple(tracer.calls), like.dtype
    # The test suite checks the packaged operators, so only a user's is compiled and checked here.
    if key not in _verdicts and not is_ours:
        if (
            library := _evaluator.load(x.new_empty(0, device="cpu"), expression.code + EVALUATE)
        ) is None:
            return expression
        _verdicts[key] = _agreement(function, expression, library, x)
    values_agree, slopes_agree = _verdicts.get(key, (True, True))
    plain = expression.plain_gradient and slopes_agree
    return expression._replace(plain_gradient=plain) if values_agree else None


def evaluate(library: Library, expression: Expression, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values and slopes at `(rows, inputs)` points, by a library with `EVALUATE`."""
    values, slopes, (rows, inputs) = torch.empty_like(x), torch.empty_like(x), x.shape
    constants = expression.table(x.dtype).expand(-1, inputs).contiguous()
    library.evaluate(
        x=x, constants=constants, rows=rows, inputs=inputs, values=values, slopes=slopes
    )
    return values, slopes


def _agreement(
    function: Callable[[Tensor], Any], expression: Expression, library: Library, like: Tensor
) -> tuple[bool, bool]:
    """Return whether the values and the slopes are torch's. The constants are likely kinks."""
    with torch.inference_mode(False), torch.enable_grad():
        inputs = like.shape[1]
        rows = max(3, min(len(_PROBES), _PROBED_ELEMENTS // inputs))
        probes = torch.tensor(_PROBES, dtype=like.dtype, device="cpu")
        spread = probes.repeat(rows * inputs // len(_PROBES) + 1)
        kinks = expression.table(like.dtype)[:rows].nan_to_num(0, 0, 0).expand(-1, inputs)
        x = torch.cat([spread[: rows * inputs].view(inputs, rows).T, kinks]).contiguous()
        values, slopes = evaluate(library, expression, x)
        x, tolerance = x.to(like.device), torch.finfo(x.dtype).eps ** 0.5

        def agree(found: Tensor, right: Tensor) -> bool:
            return torch.allclose(found, right.to(found), tolerance, tolerance**1.5, equal_nan=True)

        values_agree = False
        try:
            with torch.no_grad():
                values_agree = agree(values, function(x.clone()))
            (gradient,) = torch.autograd.grad(function(x.requires_grad_().clone()).sum(), x)
        except Exception:
            return values_agree, False
        return values_agree, agree(slopes, gradient)


class _Value(NamedTuple):
    tensor: Tensor  # Held, so that its id is not used again.
    number: int
    affine: bool
    has_gradient: bool


class _Step(NamedTuple):
    formula: Formula
    names: dict[str, str]
    moving: list[tuple[str, _Value]]


class _Tracer(TorchFunctionMode):
    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.shape, self.dtypes = x.shape, (x.dtype, torch.float64)
        self.values = {id(x): _Value(x, 0, True, True)}
        self.steps: list[_Step] = []
        self.calls: list[Hashable] = []
        self.constants: list[Any] = []
        self.lost, self.plain = False, True

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        options = options or {}
        output = function(*arguments, **options)
        name = function.__name__
        name = function.__self__.__name__ if name == "__get__" else name
        if name in ("to", "type_as"):  # Only the first argument's values matter.
            arguments, options = arguments[:1], {}
        self.lost |= name.startswith(_RANDOM)  # A kernel would repeat this one draw.
        if self.lost or name in METADATA or not self._is_traced([*arguments, *options.values()]):
            return output
        self.calls.append((name, *options))
        found = formula_for(function, arguments, options)
        dtypes = (torch.bool,) if found and found[0].is_test else self.dtypes
        fits = isinstance(output, Tensor) and output.shape == self.shape and output.dtype in dtypes
        if found and fits:
            self._record(*found, output)
        else:
            self.lost = True
        return output

    def code(self, result: _Value) -> str:
        """Write the steps forwards for the value, and then backwards for the slope, as autograd."""
        lines = [f"const T {{v}} = {s.formula.value};".format(**s.names) for s in self.steps]
        gradients = defaultdict(list, {result.number: ["1"]})
        for number, (formula, names, moving) in reversed(list(enumerate(self.steps, 1))):
            if number not in gradients:
                continue
            lines.append(f"const T g{number} = {' + '.join(gradients[number])};")
            for letter, operand in moving:
                if (rule := formula.backward["abc".index(letter)]) and operand.has_gradient:
                    gradients[operand.number].append(f"T({rule})".format(g=f"g{number}", **names))
        head = "template <class T> INLINE Curve<T> H(T v0, const T* c, int64_t stride) {"
        tail = f"return {{v{result.number}, T({' + '.join(gradients[0]) or 0})}};"
        return "\n".join([head, *lines, tail, "}"])

    def _is_traced(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(map(self._is_traced, value))
        return id(value) in self.values

    def _record(self, formula: Formula, operands: list[Any], output: Tensor) -> None:
        number, moving = len(self.steps) + 1, []
        names = {"v": f"v{number}"}
        for letter, operand in zip("abc", operands, strict=False):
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
        self.steps.append(_Step(formula, names, moving))
        affine = "".join(letter for letter, _ in moving) in formula.affine_in
        self.values[id(output)] = _Value(
            output,
            number,
            affine and all(known.affine for _, known in moving),
            not formula.is_test and any(known.has_gradient for _, known in moving),
        )
        # Gradients are off inside an autograd.Function, whose backward may be anything.
        self.plain &= torch.is_grad_enabled()

    def _is_constant(self, operand: Any) -> bool:
        if isinstance(operand, Tensor):
            return operand.shape[:-1].numel() == 1
        return isinstance(operand, int | float)
