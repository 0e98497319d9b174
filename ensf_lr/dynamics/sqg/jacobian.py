"""The Jacobian of two doubly periodic fields, free of aliasing.

A spectrum is `rfft2(field, norm="forward")` of `(..., n, n)` values on a square of side 2π.
"""

import torch
from torch import Tensor


def jacobian(a: Tensor, b: Tensor) -> Tensor:
    """Return the spectrum of a_x b_y − a_y b_x, formed on 3n/2 points.

    The column k_x = n/2 takes no part, and the row k_y = n/2 counts as −n/2.
    """
    size = a.shape[-2]
    half, fine = size // 2, 3 * size // 2
    wavenumber = (torch.arange(fine, device=a.device) + half) % fine - half
    d_dx, d_dy = 1j * wavenumber[:half], 1j * wavenumber[:, None]
    gap = a.new_zeros(*a.shape[:-2], half, half)
    a, b = (torch.cat([s[..., :half, :half], gap, s[..., half:, :half]], -2) for s in (a, b))
    product = torch.addcmul(
        to_grid(d_dx * a) * to_grid(d_dy * b), to_grid(d_dy * a), to_grid(d_dx * b), value=-1
    )
    # Here and in `to_grid`, columns that are dropped or zero are not transformed along y.
    columns = torch.fft.rfft(product, norm="forward")[..., :half]
    spectrum = torch.fft.fft(columns, dim=-2, norm="forward")
    kept = torch.cat([spectrum[..., :half, :], spectrum[..., -half:, :]], -2)
    return torch.nn.functional.pad(kept, (0, 1))


def to_grid(spectrum: Tensor) -> Tensor:
    """Return the square field of a spectrum. Missing columns count as zero."""
    size = spectrum.shape[-2]
    columns = torch.fft.ifft(spectrum, dim=-2, norm="forward")
    # The row k_y = −n/2 has no conjugate partner, which leaves an imaginary part at k_x = 0.
    # Other libraries ignore it, but cuFFT's result would be undefined.
    columns[..., :: (size // 2 if size % 2 == 0 else size)].imag.zero_()
    return torch.fft.irfft(columns, size, norm="forward")
