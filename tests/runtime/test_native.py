import random
import shlex
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional

import ensf_lr as da
from ensf_lr.runtime.native import expression, formulas
from ensf_lr.runtime.native.cache import digest
from ensf_lr.runtime.native.expression import EVALUATE, evaluate, trace
from ensf_lr.runtime.native.library import NativeKernel
from tests.support import Apply

UNARY = [name for name, formula in formulas.FORMULAS.items() if len(formula.backward) == 1]
FUNCTIONS = [
    *(getattr(functional, name, None) or getattr(torch, name) for name in UNARY),
    lambda x: 2 / (1 - x) - x / 3 + (-x).clone(),
    lambda x: x**3 + x**0.5 + x**-1.5 + 2**x + x**x,
    lambda x: x**0 + torch.rsub(x, 2),
    lambda x: torch.where(x > 0.3, x.clamp(max=0.6), 2 * x.clip(-0.2, 0.1)),
    lambda x: x.where(x > 0, 0.1 * x),
    lambda x: x.clamp(min=0).sqrt() + x.relu().sqrt(),
    lambda x: torch.maximum(x, x * x) + torch.minimum(x, torch.tensor(0.5)) * (x <= 0),
    lambda x: x.mul_(torch.linspace(1, 2, x.shape[-1]).to(x)).add_(1),
    nn.Sequential(nn.Softplus(), nn.ReLU(inplace=True), da.Intensity(2.0, 1.0)),
    *(da.Abs(), da.Arctan(), da.Identity(), da.Power(3)),
]
POINTS = torch.tensor([0, 1, -1, 0.5, -0.5, 2, -2, 0.31, -0.77, 1.43], dtype=torch.float64)


def evaluated(functions, x):
    """Compile all the functions at once, and yield the values and slopes of each."""
    traced = [trace(function, len(x), x) for function in functions]
    parts = (
        f"namespace n{k} {{ {e.code} {EVALUATE.replace('evaluate', f'f{k}')} }}"
        for k, e in enumerate(traced)
    )
    with da.compilation(True):
        library = NativeKernel().load(x, "\n".join(parts))
    for k, each in enumerate(traced):
        library.evaluate = getattr(library, f"f{k}")
        yield (found[0] for found in evaluate(library, each, x[None]))


def assert_agree(functions, labels):
    for function, label, found in zip(functions, labels, evaluated(functions, POINTS), strict=True):
        point = POINTS.clone().requires_grad_()
        value = function(point.clone())
        right = value.detach(), torch.autograd.grad(value.sum(), point)[0]
        for ours, torchs in zip(found, right, strict=True):
            assert torch.allclose(ours, torchs, 1e-9, 1e-12, equal_nan=True), label


def test_every_formula_has_torchs_value_and_slope():
    assert_agree(FUNCTIONS, range(len(FUNCTIONS)))


def generated(draw, depth):
    """Write an expression in x that calls functions and methods, by position and by keyword."""
    if not depth:
        return "x"
    a, b, c = (generated(draw, draw.randrange(depth)) for _ in range(3))
    number = draw.choice(["0.0", "1.0", "0.5", "-1.0", "2.0"])
    either = draw.choice([b, number])
    unary = draw.choice([name for name in UNARY if hasattr(torch, name)])
    binary, extreme = draw.choice(["add", "sub", "mul", "div"]), draw.choice(["maximum", "minimum"])
    test = f"{c}.{draw.choice(['gt', 'ge', 'lt', 'le'])}({number})"
    return draw.choice(
        [
            *(f"torch.{unary}({a})", f"{a}.{unary}()", f"torch.{unary}(input={a})"),
            *(f"torch.{binary}({a}, {either})", f"{a}.{binary}(other={either})"),
            *(f"({number} {draw.choice('+-*/')} {a})", f"({a} * {test})"),
            *(f"torch.{extreme}(other={a}, input={b})", f"{a}.{extreme}({b})"),
            *(f"{a}.pow(exponent={either})", f"(2.0 ** {a})"),
            *(f"{a}.clamp({number})", f"{a}.clip(max={either})", f"torch.clamp({a}, {b}, {c})"),
            *(f"{a}.where({test}, {either})", f"{a}.where(other={b}, condition={test})"),
            *(f"torch.where({test}, {a}, {either})", f"torch.where({test}, other={a}, input={b})"),
        ]
    )


def test_generated_expressions_agree_with_torch_at_kinks_and_poles_too():
    draw = random.Random(0)
    texts = [generated(draw, 3) for _ in range(300)]
    assert_agree([eval(f"lambda x: {text}") for text in texts], texts)


def test_a_wrong_translation_is_caught_before_it_is_used(monkeypatch):
    monkeypatch.setattr(expression, "_verdicts", {})
    wrong = {"sin": ("cos({a})", ("{g}",)), "cos": ("cos({a})", ("{g}",))}
    for name, parts in wrong.items():
        monkeypatch.setitem(formulas.FORMULAS, name, formulas.Formula(*parts))
    with da.compilation(True):
        assert trace(torch.sin, 3, POINTS) is None
        assert not trace(torch.cos, 3, POINTS).plain_gradient
        assert trace(torch.tanh, 3, POINTS).plain_gradient
        assert trace(lambda x: x / x.shape[0], 3, POINTS) is None


@pytest.mark.parametrize(
    ("method", "function"),
    [
        (da.SerialEnSFLR(), lambda x: x.where(x > 0, 0.1 * x)),
        (da.EnSF(steps=50), lambda x: x.clamp(min=0).sqrt()),
    ],
)
def test_an_analysis_is_the_same_natively_and_in_torch(method, function):
    prior, y = torch.randn(30, 4).double() + 0.5, function(POINTS[[3, 7, 1, 9]])
    observe, found = da.ObservationModel(Apply(function), std=0.3), []
    for mode in ("auto", False):
        with da.compilation(mode):
            found.append(method(prior, y, observe, torch.Generator().manual_seed(1)))
    assert torch.allclose(*found, atol=1e-6)


def test_an_argument_of_the_wrong_name_or_type_is_refused():
    out = torch.zeros(2)
    with da.compilation(True):
        code = 'extern "C" void fill(real* x, int64_t k, double value) { x[k] = value; }'
        fill = NativeKernel().load(out, code).fill
    fill(value=3, x=out.numpy(), k=1)
    assert out.tolist() == [0, 3]
    for wrong in ({"x": out.double()}, {"x": torch.zeros(4)[::2]}, {"k": 0.5}, {"j": 0}):
        with pytest.raises(TypeError):
            fill(**{"x": out, "k": 0, "value": 1.0} | wrong)


@pytest.mark.parametrize("flags", ["-ffinite-math-only", "-Ofast", "without libmvec"])
def test_kernels_hold_under_other_toolchains(flags, tmp_path, monkeypatch):
    if flags == "without libmvec":  # The linker takes the first libm that it finds.
        (tmp_path / "libm.so").write_text("INPUT(libm.so.6)")
        flags = shlex.quote(f"-L{tmp_path}")
    monkeypatch.setenv("CXX", f"g++ {flags}")
    monkeypatch.setenv("ENSF_LR_CACHE", str(tmp_path))
    x = torch.tensor([torch.nan, *range(32)])
    code = """extern "C" void f(real* x, int64_t n) {
        SIMD for (int64_t i = 0; i < n; i++) x[i] = x[i] == x[i] ? exp(-x[i]) : 7; }"""
    right = (-x).exp().nan_to_num(7)
    with da.compilation(True):
        NativeKernel().load(x, code).f(x=x, n=len(x))
    assert torch.allclose(x, right)
    assert torch.tensor(1e-42) * 2 > 0  # Loading it has not turned off subnormal numbers.


def test_the_float32_arctan_is_within_two_units_in_the_last_place():
    sizes = torch.cat([torch.logspace(-30, 30, 100_001), torch.linspace(0, 4, 1_000_001)])
    x = torch.cat([sizes, -sizes, torch.tensor([torch.inf, -torch.inf, torch.nan])])
    ((values, _),) = evaluated([torch.atan], x)
    exact = x.double().atan()
    unit = exact.float().abs().nextafter(torch.tensor(2.0)) - exact.float().abs()
    assert ((values - exact).abs() <= 2 * unit.double())[:-1].all()
    assert values[-1].isnan()


def overwrite_one(x):
    x[..., 0] = 0
    return x


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.flip(-1),
        lambda x: x - x.mean(),
        lambda x: x if x.sum() > 0 else -x,
        lambda x: x.to(torch.bool) * x,
        lambda x: x.detach(),
        lambda x: torch.from_numpy(x.numpy()),
        lambda x: x + torch.rand_like(x),
        lambda x: x + torch.randn(1),
        lambda x: x.div(2, rounding_mode="floor"),
        lambda x: torch.add(x, x, alpha=2),
        lambda x: functional.softplus(x, beta=2),
        overwrite_one,
    ],
)
def test_what_is_no_known_formula_is_left_to_torch(function):
    assert trace(function, 3, torch.ones(1)) is None


def test_a_new_constant_needs_no_new_code_and_straight_lines_are_told():
    like = torch.ones(1)
    first, second = (trace(lambda x, k=k: (k * x - 1) / 3, 2, like) for k in (1.0, 2.0))
    assert first.code == second.code
    assert first.affine
    assert not any(trace(f, 2, like).affine for f in (lambda x: x * x, lambda x: 1 / x, torch.abs))


def answer(number):
    out = torch.zeros(1)
    with da.compilation(True):
        library = NativeKernel().load(out, f'extern "C" void f(real* x) {{ *x = {number}; }}')
    if library is not None:
        library.f(x=out)
    return out.item()


def test_a_cached_kernel_serves_only_its_own_code_and_processor(tmp_path, monkeypatch):
    monkeypatch.setenv("ENSF_LR_CACHE", str(tmp_path))
    assert (answer(1), answer(2), answer(1)) == (1, 2, 1)
    first, second = sorted(tmp_path.rglob("*.so"))
    swap = first.rename(tmp_path / "swap")
    second.rename(first), swap.rename(second)
    checked = []
    monkeypatch.setattr(
        "ensf_lr.runtime.native.library.Library", lambda path, *_: checked.append(path)
    )
    answer(1), answer(2)
    assert sorted(checked) == [first, second]
    assert first.read_bytes() != second.read_bytes()
    assert all(path.stem.endswith(digest(path.read_bytes())) for path in checked)
    monkeypatch.setattr("ensf_lr.runtime.native.library.processor", lambda: "another")
    answer(1)
    assert len(list(tmp_path.rglob("*.so"))) == 3


def test_kernels_need_no_cache_and_their_absence_is_reported(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("ENSF_LR_CACHE", str(tmp_path / "file"))
    assert answer(3) == 3
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr("ensf_lr.runtime.compiler._reported", set())
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert answer(4) == answer(5) == 0
    assert ["no working C++ compiler" in str(warning.message) for warning in said] == [True]
