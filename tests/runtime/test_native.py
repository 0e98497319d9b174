import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional

import ensf_lr as da
from ensf_lr.runtime.native.cache import digest
from ensf_lr.runtime.native.expression import trace
from ensf_lr.runtime.native.formulas import _UNARY
from ensf_lr.runtime.native.library import NativeKernel
from tests.support import close

FUNCTIONS = [
    *(getattr(functional, name, None) or getattr(torch, name) for name in _UNARY),
    lambda x: 2 / (1 - x) - x / 3 + (-x).clone(),
    lambda x: x**3 + x**0.5 + x**-1.5 + 2**x + x**x,
    lambda x: torch.where(x > 0.3, x.clamp(max=0.6), 2 * x.clip(-0.2, 0.1)),
    lambda x: torch.maximum(x, x * x) + torch.minimum(x, torch.tensor(0.5)) * (x <= 0),
    lambda x: x.mul_(torch.linspace(1, 2, x.shape[-1]).to(x)).add_(1),
    nn.Sequential(nn.Softplus(), nn.ReLU(inplace=True), da.Intensity(2.0, 1.0)),
]
EVALUATE = """
extern "C" void {name}(const real* x, const real* c, int64_t n, real* values, real* slopes) {{
    for (int64_t i = 0; i < n; i++) {{
        const Curve<real> h = H(x[i], c + i, n);
        values[i] = h.value, slopes[i] = h.slope;
    }}
}}
"""


def evaluated(functions, x):
    """Compile all the functions at once, and yield the values and slopes of each."""
    traced = [trace(function, len(x), x) for function in functions]
    parts = (
        f"namespace n{k} {{ {e.code} {EVALUATE.format(name=f'f{k}')} }}"
        for k, e in enumerate(traced)
    )
    with da.compilation(True):
        library = NativeKernel().load(x, "\n".join(parts))
    for k, expression in enumerate(traced):
        values, slopes = torch.empty_like(x), torch.empty_like(x)
        constants = expression.table(x.dtype).expand(-1, len(x)).contiguous()
        library.call(f"f{k}", x, constants, len(x), values, slopes)
        yield values, slopes


def test_every_formula_has_torchs_value_and_slope():
    x = torch.linspace(-0.9, 0.9, 30, dtype=torch.float64)
    for function, (values, slopes) in zip(FUNCTIONS, evaluated(FUNCTIONS, x), strict=True):
        point = x.clone().requires_grad_()
        expected = function(point.clone())
        close(values, expected.detach(), 1e-12)
        defined = expected.isfinite()
        close(slopes[defined], torch.autograd.grad(expected.sum(), point)[0][defined], 1e-10)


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
        library.call("f", out)
    return out.item()


def test_a_cached_kernel_serves_only_its_own_code_and_processor(tmp_path, monkeypatch):
    monkeypatch.setenv("ENSF_LR_CACHE", str(tmp_path))
    assert (answer(1), answer(2), answer(1)) == (1, 2, 1)
    first, second = sorted(tmp_path.rglob("*.so"))
    swap = first.rename(tmp_path / "swap")
    second.rename(first), swap.rename(second)
    checked = []
    monkeypatch.setattr("ensf_lr.runtime.native.library.Library", checked.append)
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
