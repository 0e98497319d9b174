// Classical RK4 steps of Lorenz-96, as rk4.py takes them of Lorenz96.tendency.

constexpr int64_t BYTES = 6144;       // of one array, so that a task's five stay in the first cache
constexpr int64_t LANES = 32 / sizeof(real);
constexpr int64_t MOST_STEPS = 8;     // of a tile, before its margins are renewed
constexpr int64_t BEHIND = 8 * MOST_STEPS, AHEAD = 4 * MOST_STEPS;  // how far those steps look
constexpr int64_t SIZE = 2 * BYTES / sizeof(real), PAD = 2 * LANES;

// A ring of n components for each of L members, which lie side by side.
template <int64_t L> struct Rings {
    alignas(64) real arrays[5][PAD + SIZE + PAD];
    real *const x = arrays[0] + PAD, *const a = arrays[1] + PAD, *const b = arrays[2] + PAD;
    real *const sum = arrays[3] + PAD, *const forcing = arrays[4] + PAD;

    // Call use(i, slope) with the tendency at `at`.
    template <class Use> void slopes(real* at, int64_t n, Use use) {
        memcpy(at - 2 * L, at + (n - 2) * L, 2 * L * sizeof(real));
        memcpy(at + n * L, at, L * sizeof(real));
        const real* f = forcing;
        SIMD for (int64_t i = 0; i < n * L; i++)
            use(i, (at[i + L] - at[i - 2 * L]) * at[i - L] + (f[i] - at[i]));
    }

    void step(int64_t n, real h) {
        real *x = this->x, *a = this->a, *b = this->b, *sum = this->sum;
        const real half = h / 2, sixth = h / 6;
        slopes(x, n, [=](int64_t i, real k) { sum[i] = k, a[i] = x[i] + half * k; });
        slopes(a, n, [=](int64_t i, real k) { sum[i] += 2 * k, b[i] = x[i] + half * k; });
        slopes(b, n, [=](int64_t i, real k) { sum[i] += 2 * k, a[i] = x[i] + h * k; });
        slopes(a, n, [=](int64_t i, real k) { x[i] += sixth * (sum[i] + k); });
    }
};

struct Task {
    int64_t members, dim;
    const real* forcing;
    int64_t member_stride, component_stride;
    real h;

    // Advance components [first, first + count) of L members. A tile goes with its margins as a
    // ring of its own: what is wrong at that ring's seam does not get past the margins.
    template <int64_t L>
    void run(const real* from, real* to, int64_t member, int64_t first, int64_t count,
             int64_t steps) const {
        Rings<L> rings;
        const int64_t margin = count < dim ? BEHIND : 0, n = count + (margin ? BEHIND + AHEAD : 0);
        for (int64_t lane = 0; lane < L; lane++) {
            const int64_t m = at_most(member + lane, members - 1);
            for (int64_t i = 0, k = (first - margin + dim) % dim; i < n; i++) {
                rings.x[i * L + lane] = from[m * dim + k];
                rings.forcing[i * L + lane] = forcing[m * member_stride + k * component_stride];
                if (++k == dim) k = 0;
            }
        }
        for (int64_t s = 0; s < steps; s++) rings.step(n, h);
        for (int64_t lane = 0; lane < at_most(L, members - member); lane++)
            for (int64_t i = 0; i < count; i++)
                to[(member + lane) * dim + first + i] = rings.x[(margin + i) * L + lane];
    }
};

extern "C" void advance(const real* start, real* end, int64_t members, int64_t dim,
                        const real* constants, int64_t member_stride, int64_t component_stride,
                        double step, int64_t steps, int64_t threads) {
    const Task task{members, dim, constants, member_stride, component_stride, (real)step};
    if (members * dim * steps < 100000) threads = 1;
    if (members >= LANES / 2 && dim * LANES <= SIZE) {
#pragma omp parallel for num_threads(threads)
        for (int64_t m = 0; m < members; m += LANES)
            task.run<LANES>(start, end, m, 0, dim, steps);
    } else if (dim <= SIZE) {
#pragma omp parallel for num_threads(threads)
        for (int64_t m = 0; m < members; m++) task.run<1>(start, end, m, 0, dim, steps);
    } else {
        const int64_t tile = BYTES / sizeof(real) - BEHIND - AHEAD;
        const int64_t rounds = (steps + MOST_STEPS - 1) / MOST_STEPS;
        const Scratch<real> spare(dim);
        for (int64_t m = 0; m < members; m++) {
            Task one = task;
            one.members = 1, one.forcing += m * member_stride;
            const real* from = start + m * dim;
            for (int64_t r = 0; r < rounds; r++) {
                real* to = (rounds - r) % 2 ? end + m * dim : spare.data;
                const int64_t count = at_most(MOST_STEPS, steps - r * MOST_STEPS);
#pragma omp parallel for num_threads(threads)
                for (int64_t first = 0; first < dim; first += tile)
                    one.run<1>(from, to, 0, first, at_most(tile, dim - first), count);
                from = to;
            }
        }
    }
}
