// The passes of a stage, as in update.py, scalars.py, posterior.py and working_state.py.

constexpr double ROUNDING = 4 * (sizeof(real) == 4 ? 0x1p-23 : 0x1p-52), LONG_STEP = 1024;

// The arguments of run_stage(), which native.py explains by passing them.
struct Analysis {
    const int64_t* row_starts;
    const int32_t* reach;
    const real* taper;
    real* state;
    int64_t dim, members;
    const int64_t* unplaced;
    int64_t unplaced_count;
    const int64_t* corners;
    const double* shares;
    int64_t corner_count;
    const double *y, *whitener, *period, *constants;
    int64_t constant_stride;
    double df, power;
    const double* grid;
    int64_t grid_size;
    const real* cap;
    double penalty;
    int64_t by_correlation, rounds;
    const real* climate;
    double shrinkage;
    int64_t threads;
};

struct Moments { real mean, variance, covariance; };

// One thread's update of one observation after another.
struct Update : Analysis {
    Scratch<double> scalar, moved;
    Scratch<real> predictor, increment;
    Scratch<Table> table;

    explicit Update(const Analysis& analysis)
        : Analysis(analysis), scalar(members), moved(members), predictor(members),
          increment(members), table(LINEAR ? 0 : 1) {}

    void run(int64_t j, int64_t row) {
        Observation o;
        if (!(whitener[j] > 0) || !fit(j, o)) return;
        bool tabulated = false;
        if (cap) {
            const Guard guard(headroom(j, o), penalty);
            double factor;
            if (LINEAR) {
                const double misfit = o.residual(0), slope = slope_of(o);
                factor = guard.choose([&](double width) {
                    const double variance = 1 + rounds * slope * slope * width * width;
                    return -0.5 * (rounds * misfit * misfit / variance + log(variance));
                });
            } else {
                table.data->tabulate(o, guard, rounds, grid, grid_size);
                factor = table.data->widening(guard);
                tabulated = rounds == 1 && factor == 1;
            }
            if (factor > 1) {
                widen(row, factor - 1);
                if (!fit(j, o)) return;
            }
        }
        if (LINEAR) {
            const double slope = slope_of(o), variance = 1 / (1 + slope * slope);
            const double shift = variance * slope * o.residual(0), scale = sqrt(variance);
            for (int64_t i = 0; i < members; i++) moved[i] = shift + scale * scalar[i];
        } else {
            if (!tabulated) table.data->tabulate(o, Guard(1, 0), 1, grid, grid_size);
            table.data->move(scalar, moved, members);
        }
        for (int64_t i = 0; i < members; i++) increment[i] = moved[i] - scalar[i];
        for_each_neighbour(row, [&](int64_t k, real weight) { regress(k, weight, climate); });
        for (int64_t u = 0; u < unplaced_count; u++) regress(unplaced[u], 1, nullptr);
    }

    static double slope_of(const Observation& o) {
        return (o.residual(0) - o.residual(LONG_STEP)) / LONG_STEP;
    }

    // Standardise the scalar of observation j, and return whether it has any spread.
    bool fit(int64_t j, Observation& o) {
        double *const s = scalar, sum = 0, squares = 0;
        memset(s, 0, members * sizeof(double));
        for (int64_t c = j * corner_count; c < (j + 1) * corner_count; c++) {
            const real* x = state + corners[c] * members;
            const double share = shares ? shares[c] : 1;
            SIMD for (int64_t i = 0; i < members; i++) s[i] += share * x[i];
        }
#pragma omp simd reduction(+ : sum)
        for (int64_t i = 0; i < members; i++) sum += s[i];
        const double mean = sum / members;
#pragma omp simd reduction(+ : squares)
        for (int64_t i = 0; i < members; i++) squares += (s[i] - mean) * (s[i] - mean);
        const double std = sqrt(squares / (members - 1)), scale = 1 / std;
        real* const u = predictor;
        const double each = 1.0 / (members - 1);
        SIMD for (int64_t i = 0; i < members; i++) s[i] = (s[i] - mean) * scale, u[i] = s[i] * each;
        o = {mean, std, y[j], whitener[j], period ? period[j] : 0, df, power,
             constants + (constant_stride > 1 ? j : 0), constant_stride};
        return std > fabs(mean) * ROUNDING;
    }

    double headroom(int64_t j, const Observation& o) const {
        if (!shares) return cap[corners[j]] / o.std;
        double most = 0;
        for (int64_t c = j * corner_count; c < (j + 1) * corner_count; c++) {
            const real spread = sqrt(moments(corners[c]).variance);
            most = at_least<double>(most, spread > 0 ? cap[corners[c]] / spread : 1);
        }
        return most;
    }

    template <class Act> void for_each_neighbour(int64_t row, Act act) const {
        if (reach) {
            for (int64_t e = row_starts[row]; e < row_starts[row + 1]; e++) act(reach[e], taper[e]);
        } else {
#pragma omp parallel for num_threads(threads) if (dim * members > 100000)
            for (int64_t k = 0; k < dim; k++) act(k, 1);
        }
    }

    // Sums are taken about the first member, so that a large mean cancels nothing.
    Moments moments(int64_t k) const {
        const real *x = state + k * members, *u = predictor, pivot = x[0];
        real sum = 0, squares = 0, products = 0;
#pragma omp simd reduction(+ : sum, squares, products)
        for (int64_t i = 0; i < members; i++) {
            const real d = x[i] - pivot;
            sum += d, squares += d * d, products += d * u[i];
        }
        const real shift = sum / members;
        return {pivot + shift, at_least<real>(squares - sum * shift, 0) / (members - 1), products};
    }

    void widen(int64_t row, real excess) {
        for_each_neighbour(row, [&](int64_t k, real weight) {
            widen_by(k, excess * weight, by_correlation);
        });
        if (!unplaced_count) return;
        double total = 0;
        for_each_neighbour(row, [&](int64_t, real weight) { total += weight; });
        for (int64_t u = 0; u < unplaced_count; u++)
            widen_by(unplaced[u], excess * total / dim, false);
    }

    void widen_by(int64_t k, real excess, bool correlated) {
        const Moments m = moments(k);
        if (correlated && m.variance > 0) excess *= fabs(m.covariance) / sqrt(m.variance);
        const real room = m.variance > 0 ? at_least<real>(cap[k] / sqrt(m.variance) - 1, 0) : 0;
        const real growth = at_most(excess, room);
        real* x = state + k * members;
        SIMD for (int64_t i = 0; i < members; i++) x[i] += growth * (x[i] - m.mean);
    }

    void regress(int64_t k, real weight, const real* climate) {
        const Moments m = moments(k);
        real slope = m.covariance * weight;
        if (climate) {
            const real spread = sqrt(m.variance), r = m.covariance / spread;
            const real signal = at_most<real>(r * r, 1), wide = at_most<real>(spread / climate[k], 1);
            const real noise = real(shrinkage) * wide * (1 - signal) * (1 - signal);
            slope *= signal > 0 ? signal / (signal + noise) : 0;
        }
        real* x = state + k * members;
        const real* change = increment;
        SIMD for (int64_t i = 0; i < members; i++) x[i] += slope * change[i];
    }
};

extern "C" void run_stage(
    const int64_t* observations, const int64_t* starts, int64_t passes, const int64_t* row_starts,
    const int32_t* reach, const real* taper, real* state, int64_t dim, int64_t members,
    const int64_t* unplaced, int64_t unplaced_count, const int64_t* corners, const double* shares,
    int64_t corner_count, const double* y, const double* whitener, const double* period,
    const double* constants, int64_t constant_stride, double df, double power, const double* grid,
    int64_t grid_size, const real* cap, double penalty, int64_t by_correlation, int64_t rounds,
    const real* climate, double shrinkage, int64_t threads) {
    const Analysis analysis{row_starts, reach, taper, state, dim, members, unplaced, unplaced_count,
                            corners, shares, corner_count, y, whitener, period, constants,
                            constant_stride, df, power, grid, grid_size, cap, penalty,
                            by_correlation, rounds, climate, shrinkage, threads};
    // The observations of a pass share no component, unless there is one without a position.
    if (threads == 1 || unplaced_count || starts[passes] < 4 * passes) {
        Update update(analysis);
        for (int64_t row = 0; row < starts[passes]; row++) update.run(observations[row], row);
        return;
    }
#pragma omp parallel num_threads(threads)
    {
        Update update(analysis);
        for (int64_t pass = 0; pass < passes; pass++) {
#pragma omp for schedule(guided)
            for (int64_t row = starts[pass]; row < starts[pass + 1]; row++)
                update.run(observations[row], row);
        }
    }
}
