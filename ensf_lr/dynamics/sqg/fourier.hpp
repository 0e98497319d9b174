// Fourier transforms of length FINE, for a strip of lines at once.
//
// A library transforms one short line after another. Here each line has a lane of a vector, and a
// strip stays in the first-level cache, which is several times faster for lengths near 100.

constexpr int LANES = 32 / sizeof(real);

typedef real Vector __attribute__((vector_size(32)));
struct Complex { Vector re, im; };
INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
template <class T> INLINE Complex operator*(T factor, Complex a) {
    return {factor * a.re, factor * a.im};
}
INLINE Complex times_i(Complex a) { return {-a.im, a.re}; }
INLINE Complex conjugate(Complex a) { return {a.re, -a.im}; }

static const struct Roots {
    real re[FINE], im[FINE];
    Roots() {
        for (int k = 0; k < FINE; k++) {
            const double angle = 6.283185307179586 * k / FINE;
            re[k] = cos(angle), im[k] = sin(angle);
        }
    }
} ROOTS;

INLINE Complex turned(Complex a, int k) { return ROOTS.re[k] * a + ROOTS.im[k] * times_i(a); }

constexpr int radix_of(int length) {
    if (length % 4 == 0) return 4;
    int radix = 2;
    while (length % radix) radix++;
    return radix;
}

// Write the transform of RADIX values to every `span`th entry of `out`.
template <int RADIX> INLINE void butterfly(const Complex* z, Complex* out, int span) {
    if constexpr (RADIX == 2) {
        out[0] = z[0] + z[1], out[span] = z[0] - z[1];
    } else if constexpr (RADIX == 3) {
        const Complex sum = z[1] + z[2], along = z[0] - real(0.5) * sum;
        const Complex across = real(0.8660254037844386) * times_i(z[1] - z[2]);
        out[0] = z[0] + sum, out[span] = along + across, out[2 * span] = along - across;
    } else if constexpr (RADIX == 4) {
        const Complex even = z[0] + z[2], odd = z[1] + z[3];
        const Complex along = z[0] - z[2], across = times_i(z[1] - z[3]);
        out[0] = even + odd, out[span] = along + across;
        out[2 * span] = even - odd, out[3 * span] = along - across;
    } else {
        for (int k = 0; k < RADIX; k++) {
            Complex sum = z[0];
            for (int j = 1; j < RADIX; j++)
                sum = sum + turned(z[j], j * k % RADIX * (FINE / RADIX));
            out[k * span] = sum;
        }
    }
}

// out[k] = Σ_j in[j · FINE / LENGTH] exp(2πi j k / LENGTH), by Cooley and Tukey's method.
// The forward transform at k is this one at −k.
template <int LENGTH = FINE>
static void transform(const Complex* __restrict in, Complex* __restrict out) {
    constexpr int RADIX = radix_of(LENGTH), SPAN = LENGTH / RADIX, STRIDE = FINE / LENGTH;
    Complex z[RADIX];
    if constexpr (SPAN > 1)
        for (int j = 0; j < RADIX; j++) transform<SPAN>(in + j * STRIDE, out + j * SPAN);
#pragma GCC unroll 4
    for (int j = 0; j < RADIX; j++) z[j] = SPAN > 1 ? out[j * SPAN] : in[j * STRIDE];
    butterfly<RADIX>(z, out, SPAN);
    for (int k = 1; k < SPAN; k++) {
        z[0] = out[k];
#pragma GCC unroll 4
        for (int j = 1; j < RADIX; j++) z[j] = turned(out[j * SPAN + k], j * k * STRIDE);
        butterfly<RADIX>(z, out + k, SPAN);
    }
}

// Exchange the off-diagonal blocks of side WIDTH between two rows.
template <int WIDTH, int... LANE> INLINE void exchange(Vector& upper, Vector& lower) {
    if constexpr (sizeof...(LANE) < LANES) {
        exchange<WIDTH, LANE..., sizeof...(LANE)>(upper, lower);
    } else {
        const Vector a = upper, b = lower;
        upper = Vector{(LANE & WIDTH ? b[LANE ^ WIDTH] : a[LANE])...};
        lower = Vector{(LANE & WIDTH ? b[LANE] : a[LANE ^ WIDTH])...};
    }
}

template <int WIDTH = 1> INLINE void transpose(Vector* rows) {
#pragma GCC unroll 8
    for (int row = 0; row < LANES; row++)
        if (!(row & WIDTH)) exchange<WIDTH>(rows[row], rows[row + WIDTH]);
    if constexpr (2 * WIDTH < LANES) transpose<2 * WIDTH>(rows);
}

template <Vector Complex::*PART> INLINE void transpose_part(const Complex* from, Complex* to) {
    Vector rows[LANES];
#pragma GCC unroll 8
    for (int row = 0; row < LANES; row++) rows[row] = from[row].*PART;
    transpose(rows);
#pragma GCC unroll 8
    for (int row = 0; row < LANES; row++) to[row].*PART = rows[row];
}

INLINE void transpose(const Complex* from, Complex* to) {
    transpose_part<&Complex::re>(from, to);
    transpose_part<&Complex::im>(from, to);
}
