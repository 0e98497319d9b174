// The steps of reverse_sde.py for an elementwise H. It and noise_score() are defined above.

constexpr int64_t TILE = 512;  // elements that take all of a block's steps while in the first cache

// Each array has `size` elements, and `constants` has a row of them for each constant of H.
extern "C" void steps(real* z, const real* prior, const real* y, const real* whitener,
                      const real* period, const real* constants, int64_t size, const real* rows,
                      int64_t count, const void* draws, const int32_t* bits, double clip,
                      double df, double power, int64_t threads) {
    const real bound = clip, shape = df, weight = power;
#pragma omp parallel for num_threads(threads) if (size > 8 * TILE)
    for (int64_t first = 0; first < size; first += TILE) {
        const int64_t last = at_most(first + TILE, size);
        for (int64_t k = 0; k < count; k++) {
            const real* row = rows + 5 * k;
            const real keep = row[0], pull = row[1], push = row[2], spread = row[3];
            const real damping = row[4];
            auto step = [=](auto noise) {
                SIMD for (int64_t i = first; i < last; i++) {
                    const Curve<real> h = H(z[i], constants + i, size);
                    real residual = y[i] - h.value;
                    if (PERIODIC) residual = wrapped(residual, period[i]);
                    const real w = whitener[i];
                    const real score = noise_score(residual * w, shape, weight) * w * h.slope;
                    const real held = at_most(at_least(damping * score, -bound), bound);
                    z[i] = keep * z[i] + pull * prior[i] + push * (w != 0 ? held : 0) + noise(i);
                }
            };
            if (bits) {
                const int32_t bit = bits[k], *words = (const int32_t*)draws;
                step([=](int64_t i) { return words[i] & bit ? spread : -spread; });
            } else {
                step([=](int64_t i) { return spread * ((const real*)draws)[i]; });
            }
        }
    }
}
