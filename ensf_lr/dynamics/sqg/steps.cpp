// Equation._steps of equation.py, for N by N points. It follows fourier.hpp.
// Along x, the two levels travel as the real and the imaginary part of one field.

constexpr int HALF = N / 2;
constexpr int strips(int lines) { return (lines + LANES - 1) / LANES; }
constexpr int KX_STRIPS = strips(HALF), ALL_STRIPS = strips(HALF + 1), Y_STRIPS = strips(FINE);

template <class T> using Spectrum = T[2][ALL_STRIPS][N];  // level, strip of k_x, k_y
using Columns = Complex[2][KX_STRIPS][Y_STRIPS * LANES];  // level, strip of k_x, y
enum { T_X, T_Y, STREAM_X, STREAM_Y, DERIVATIVES };

struct Member {
    Spectrum<Vector> own, other, jet, damping;
    Spectrum<Complex> state, stage, sum;
    Columns derivatives[DERIVATIVES], product;
    Vector kx[ALL_STRIPS], takes_part[ALL_STRIPS];
    real relaxation;

    static constexpr int signed_ky(int row) { return row < HALF ? row : row - N; }
    static constexpr int wrapped(int k) { return k < 0 ? k + FINE : k; }

    void differentiate_and_transform_along_y(const Spectrum<Complex>& t) {
        Complex lines[DERIVATIVES][FINE] = {};
        for (int level = 0; level < 2; level++)
            for (int s = 0; s < KX_STRIPS; s++) {
                for (int row = 0; row < N; row++) {
                    const Complex here = times_i(t[level][s][row]);
                    const Complex there = times_i(t[1 - level][s][row]);
                    const Complex stream = own[level][s][row] * here + other[level][s][row] * there;
                    const int ky = signed_ky(row), place = wrapped(ky);
                    lines[T_X][place] = kx[s] * here, lines[T_Y][place] = real(ky) * here;
                    lines[STREAM_X][place] = kx[s] * stream;
                    lines[STREAM_Y][place] = real(ky) * stream;
                }
                for (int d = 0; d < DERIVATIVES; d++) transform(lines[d], derivatives[d][level][s]);
            }
    }

    void multiply_on_the_grid() {
        Complex line[FINE], grids[DERIVATIVES][FINE], levels[2][KX_STRIPS * LANES] = {};
        for (int y = 0; y < FINE; y += LANES) {
            for (int k = HALF; k <= FINE - HALF; k++) line[k] = Complex{};
            for (int d = 0; d < DERIVATIVES; d++) {
                for (int level = 0; level < 2; level++)
                    for (int s = 0; s < KX_STRIPS; s++)
                        transpose(derivatives[d][level][s] + y, levels[level] + s * LANES);
                line[0] = Complex{levels[0][0].re, levels[1][0].re};
                for (int k = 1; k < HALF; k++) {
                    line[k] = levels[0][k] + times_i(levels[1][k]);
                    line[FINE - k] = conjugate(levels[0][k] - times_i(levels[1][k]));
                }
                transform(line, grids[d]);
            }
            for (int x = 0; x < FINE; x++) {
                const Complex t_x = grids[T_X][x], t_y = grids[T_Y][x];
                const Complex p_x = grids[STREAM_X][x], p_y = grids[STREAM_Y][x];
                line[x].re = t_x.re * p_y.re - t_y.re * p_x.re;
                line[x].im = t_x.im * p_y.im - t_y.im * p_x.im;
            }
            transform(line, grids[0]);
            for (int k = 0; k < HALF; k++) {
                const Complex direct = grids[0][wrapped(-k)], mirrored = conjugate(grids[0][k]);
                levels[0][k] = direct + mirrored, levels[1][k] = times_i(mirrored - direct);
            }
            for (int level = 0; level < 2; level++)
                for (int s = 0; s < KX_STRIPS; s++)
                    transpose(levels[level] + s * LANES, product[level][s] + y);
        }
    }

    // Call use(level, strip, row, tendency) for each entry. It may change `t` there.
    template <class Use> void tendency(const Spectrum<Complex>& t, Use use) {
        differentiate_and_transform_along_y(t);
        multiply_on_the_grid();
        Complex advection[FINE];
        for (int level = 0; level < 2; level++)
            for (int s = 0; s < ALL_STRIPS; s++) {
                if (s < KX_STRIPS) transform(product[level][s], advection);
                const Vector scale = takes_part[s] * real(0.5 / FINE / FINE);
                for (int row = 0; row < N; row++) {
                    const Complex away = Complex{jet[level][s][row], {}} - t[level][s][row];
                    const Complex advected = scale * advection[wrapped(-signed_ky(row))];
                    use(level, s, row, advected + relaxation * away);
                }
            }
    }

    void step(real h) {
        const real to_next[] = {h / 2, h / 2, h, 0}, weight[] = {h / 6, h / 3, h / 3, h / 6};
        for (int k = 0; k < 4; k++)
            tendency(k ? stage : state, [&](int level, int s, int row, Complex slope) {
                Complex &start = state[level][s][row], &moved = sum[level][s][row];
                moved = k ? moved + weight[k] * slope : weight[k] * slope;
                if (k < 3) stage[level][s][row] = start + to_next[k] * slope;
                else start = damping[level][s][row] * (start + moved);
            });
    }
};

// Call visit(index in a contiguous (level, k_y, k_x) array, level, strip, row, lane).
template <class Visit> INLINE void each_mode(Visit visit) {
    int64_t index = 0;
    for (int level = 0; level < 2; level++)
        for (int row = 0; row < N; row++)
            for (int k = 0; k <= HALF; k++) visit(index++, level, k / LANES, row, k % LANES);
}

extern "C" void workspace_bytes(int64_t* bytes) { *bytes = sizeof(Member); }

// `spectra` is complex, and changed in place. `memory` is zeroed and aligned: a Member per thread.
extern "C" void steps(real* spectra, const real* own, const real* other, const real* jet,
                      const real* damping, const real* relaxation, int64_t members, double h,
                      int64_t count, void* memory, int64_t threads) {
    Member* workspaces = (Member*)memory;
#pragma omp parallel for num_threads(threads) if (threads > 1)
    for (int64_t thread = 0; thread < threads; thread++) {
        Member& m = workspaces[thread];
        for (int k = 0; k < HALF; k++)
            m.kx[k / LANES][k % LANES] = k, m.takes_part[k / LANES][k % LANES] = 1;
        for (int64_t member = thread; member < members; member += threads) {
            const int64_t first = member * 2 * N * (HALF + 1);
            memset(m.state, 0, sizeof m.state);  // The spare lanes may hold a failed member's NaN.
            m.relaxation = relaxation[member];
            each_mode([&](int64_t index, int level, int s, int row, int lane) {
                const int64_t i = first + index;
                m.own[level][s][row][lane] = own[i], m.other[level][s][row][lane] = other[i];
                m.jet[level][s][row][lane] = jet[i], m.damping[level][s][row][lane] = damping[i];
                m.state[level][s][row].re[lane] = spectra[2 * i];
                m.state[level][s][row].im[lane] = spectra[2 * i + 1];
            });
            for (int64_t k = 0; k < count; k++) m.step(h);
            each_mode([&](int64_t index, int level, int s, int row, int lane) {
                spectra[2 * (first + index)] = m.state[level][s][row].re[lane];
                spectra[2 * (first + index) + 1] = m.state[level][s][row].im[lane];
            });
        }
    }
}
