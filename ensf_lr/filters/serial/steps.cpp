// The two steps of steps.py, with the scalar update of scalars.py for its usual settings.

struct Moments { real mean, variance, covariance; };

// What one record does to the members x of one component, as in WorkingState.
struct Component {
    real* x;
    int64_t members;

    // Sums are taken about the first member, so that a large mean cancels nothing.
    __attribute__((always_inline)) Moments moments(const real* u) const {
        const real pivot = x[0];
        real sum = 0, squares = 0, products = 0;
#pragma omp simd reduction(+ : sum, squares, products)
        for (int64_t i = 0; i < members; i++) {
            const real d = x[i] - pivot;
            sum += d, squares += d * d, products += d * u[i];
        }
        const real shift = sum / members;
        return {pivot + shift, at_least<real>(squares - sum * shift, 0) / (members - 1), products};
    }

    void widen(real excess, const real* before, real climate) const {
        const Moments m = moments(before ? before : x);
        if (!(m.variance > 0)) return;
        if (before) excess *= fabs(m.covariance) / sqrt(m.variance);
        const real growth = at_most(excess, at_least<real>(climate / sqrt(m.variance) - 1, 0));
        SIMD for (int64_t i = 0; i < members; i++) x[i] += growth * (x[i] - m.mean);
    }

    // `noise` is the shrinkage over the number of members.
    __attribute__((always_inline)) void regress(const real* record, real taper, real noise,
                                                const real* climate) const {
        real slope;
        if (noise > 0) {
            const Moments m = moments(record);
            const real spread = sqrt(m.variance), r = m.covariance / spread;
            const real signal = at_most<real>(r * r, 1), q = at_most<real>(spread / *climate, 1);
            const real total = signal + noise * q * (1 - signal) * (1 - signal);
            slope = m.covariance * taper * (signal > 0 ? signal / total : 0);
        } else {
            slope = moments(record).covariance * taper;
        }
        const real* increments = record + members;
        SIMD for (int64_t i = 0; i < members; i++) x[i] += slope * increments[i];
    }
};

#ifdef STEP_1

constexpr double ROUNDING = 4 * (sizeof(real) == 4 ? 0x1p-23 : 0x1p-52), LONG_STEP = 1024;

// One thread's scalar of one observation after another.
struct Scalar {
    const int64_t members;
    Scratch<double> u, moved;
    Scratch<Table> table;
    Observation o;
    bool tabulated = false;

    explicit Scalar(int64_t members)
        : members(members), u(members), moved(members), table(LINEAR ? 0 : 1) {}

    // Standardise the weighted sum of some rows, and return whether it has any spread.
    bool fit(const real* state, const int64_t* corners, const double* shares, int64_t count) {
        double *const s = u, sum = 0, squares = 0;
        memset(s, 0, members * sizeof(double));
        for (int64_t c = 0; c < count; c++) {
            const real* x = state + corners[c] * members;
            const double share = shares ? shares[c] : 1;
            SIMD for (int64_t i = 0; i < members; i++) s[i] += share * x[i];
        }
#pragma omp simd reduction(+ : sum)
        for (int64_t i = 0; i < members; i++) sum += s[i];
        const double mean = sum / members;
#pragma omp simd reduction(+ : squares)
        for (int64_t i = 0; i < members; i++) squares += (s[i] - mean) * (s[i] - mean);
        const double std = sqrt(squares / (members - 1)), scale = std > 0 ? 1 / std : 0;
        SIMD for (int64_t i = 0; i < members; i++) s[i] = (s[i] - mean) * scale;
        o.mean = mean, o.std = std, tabulated = false;
        return std > fabs(mean) * ROUNDING;
    }

    double slope() const { return (o.residual(0) - o.residual(LONG_STEP)) / LONG_STEP; }

    // The guard's factor.
    double widening(const Guard& guard, int64_t rounds, const double* grid, int64_t grid_size) {
        if (LINEAR) {
            const double misfit = o.residual(0), a = slope();
            return guard.choose([&](double width) {
                const double variance = 1 + rounds * a * a * width * width;
                return -0.5 * (rounds * misfit * misfit / variance + log(variance));
            });
        }
        table.data->tabulate(o, guard, rounds, grid, grid_size);
        tabulated = rounds == 1;
        return table.data->widening(guard);
    }

    void move(const double* grid, int64_t grid_size) {
        if (LINEAR) {
            const double a = slope(), variance = 1 / (1 + a * a);
            const double shift = variance * a * o.residual(0), scale = sqrt(variance);
            for (int64_t i = 0; i < members; i++) moved[i] = shift + scale * u[i];
        } else {
            if (!tabulated) table.data->tabulate(o, Guard(1, 0), 1, grid, grid_size);
            table.data->move(u, moved, members);
        }
    }

    void record_u(real* record) const {
        const double each = 1.0 / (members - 1);
        for (int64_t i = 0; i < members; i++) record[i] = u[i] * each;
    }

    void record_innovation(double* record) const {
        double mean = 0, squares = 0;
        for (int64_t i = 0; i < members; i++) mean += moved[i] = o.residual(u[i]);
        mean /= members;
        for (int64_t i = 0; i < members; i++) squares += (moved[i] - mean) * (moved[i] - mean);
        record[0] = mean / o.whitener;
        record[1] = (1 + squares / (members - 1)) / (o.whitener * o.whitener);
    }
};

// Observation k of the block has the entries from `entries[k]` on, each a group of `cells` and its
// taper. Without `cells`, a group is one row. Without `entries`, each observation updates all `rows`.
extern "C" void step_1(
    real* state, int64_t rows, int64_t members, const real* climate, double shrinkage,
    const int64_t* observations, const int64_t* passes, int64_t pass_count,
    const int32_t* entries, const int32_t* groups, const real* tapers,
    const int32_t* cells, const int32_t* cell_starts, int64_t copies,
    const int64_t* corners, const double* shares, int64_t corner_count,
    const double* y, const double* whitener, const double* period, double df, double power,
    const double* constants, int64_t constant_stride, const double* grid, int64_t grid_size,
    bool guarded, double penalty, int64_t rounds,
    real* regressions, real* excess, real* before, bool* used, bool* widened, double* innovations,
    int64_t threads) {
    const real noise = shrinkage / members;
    const auto component = [=](int64_t row) { return Component{state + row * members, members}; };

    const auto for_each_neighbour = [=](int64_t k, auto act) {
        if (!entries) {
#pragma omp parallel for num_threads(threads) if (rows * members > 100000)
            for (int64_t row = 0; row < rows; row++) act(row, 1);
            return;
        }
        for (int64_t first = 0; first < rows; first += rows / copies)
            for (int32_t e = entries[k]; e < entries[k + 1]; e++) {
                if (!cells) act(first + groups[e], tapers[e]);
                else
                    for (int32_t c = cell_starts[groups[e]]; c < cell_starts[groups[e] + 1]; c++)
                        act(first + cells[c], tapers[e]);
            }
    };

    const auto assimilate = [=](int64_t k, Scalar& scalar) {
        const int64_t j = observations[k], *reads = corners + j * corner_count;
        const double* weights = shares ? shares + j * corner_count : nullptr;
        if (!(whitener[j] > 0)) return;
        scalar.o = {0, 0, y[j], whitener[j], period ? period[j] : 0, df, power,
                    constants + (constant_stride > 1 ? j : 0), constant_stride};
        const bool has_spread = scalar.fit(state, reads, weights, corner_count);
        if (innovations) scalar.record_innovation(innovations + 2 * j);
        if (!has_spread) return;

        if (guarded) {
            double headroom = shares ? 0 : climate[*reads] / scalar.o.std;
            for (int64_t c = 0; shares && c < corner_count; c++) {
                const real spread = sqrt(component(reads[c]).moments(state).variance);
                headroom = at_least<double>(headroom, spread > 0 ? climate[reads[c]] / spread : 1);
            }
            const double factor = scalar.widening(Guard(headroom, penalty), rounds, grid, grid_size);
            if (factor > 1) {
                real* const u = before ? before + j * members : nullptr;
                if (u) scalar.record_u(u);
                excess[j] = factor - 1, widened[j] = used[j] = true;
                for_each_neighbour(k, [=](int64_t row, real taper) {
                    component(row).widen(excess[j] * taper, u, climate[row]);
                });
                if (!scalar.fit(state, reads, weights, corner_count)) return;
            }
        }

        scalar.move(grid, grid_size);
        real* const record = regressions + 2 * j * members;
        scalar.record_u(record);
        for (int64_t i = 0; i < members; i++) record[members + i] = scalar.moved[i] - scalar.u[i];
        used[j] = true;
        for_each_neighbour(k, [=](int64_t row, real taper) {
            component(row).regress(record, taper, noise, climate + row);
        });
    };

    if (threads == 1 || passes[pass_count] < 4 * pass_count) {
        Scalar scalar(members);
        for (int64_t k = 0; k < passes[pass_count]; k++) assimilate(k, scalar);
        return;
    }
#pragma omp parallel num_threads(threads)
    {
        Scalar scalar(members);
        for (int64_t pass = 0; pass < pass_count; pass++) {
#pragma omp for schedule(guided)
            for (int64_t k = passes[pass]; k < passes[pass + 1]; k++) assimilate(k, scalar);
        }
    }
}

#else

constexpr int64_t BATCH = 16;  // Columns that stay in cache while they take all their records.

// The ensembles are (members, width). Column `columns[k]` belongs to group `groups[k]`, or to none
// if that is negative. Group g has the entries from `entries[g]` on, each an observation and its
// taper, which is 1 without `tapers`.
extern "C" void step_2(
    const real* forecast, real* analysis, int64_t members, int64_t width, const real* climate,
    double shrinkage, const int64_t* columns, const int32_t* groups, int64_t count,
    const int32_t* entries, const int32_t* observations, const real* tapers,
    const real* regressions, const real* second, const real* excess, const real* before,
    const bool* used, int64_t threads) {
    const real noise = shrinkage / members;
#pragma omp parallel num_threads(threads) if (count > 64 * BATCH)
    {
        Scratch<real> values(BATCH * members);
#pragma omp for schedule(dynamic, 16)
        for (int64_t first = 0; first < count; first += BATCH) {
            const int64_t size = at_most(BATCH, count - first), *own = columns + first;
            int32_t start[BATCH], length[BATCH], longest = 0;
            for (int64_t b = 0; b < size; b++) {
                const int32_t group = groups[first + b];
                start[b] = group < 0 ? 0 : entries[group];
                length[b] = group < 0 ? 0 : entries[group + 1] - start[b];
                longest = at_least(longest, length[b]);
            }
            for (int64_t i = 0; i < members; i++)
                for (int64_t b = 0; b < size; b++) values[b * members + i] = forecast[i * width + own[b]];

            // A column's records depend on one another, so the columns take turns.
            for (int32_t turn = 0; turn < longest; turn++)
                for (int64_t b = 0; b < size; b++) {
                    if (turn >= length[b]) continue;
                    const int64_t j = observations[start[b] + turn], record = 2 * j * members;
                    if (!used[j]) continue;
                    const real taper = tapers ? tapers[start[b] + turn] : 1, *limit = climate + own[b];
                    const Component x{values + b * members, members};
                    if (excess[j] > 0)
                        x.widen(excess[j] * taper, before ? before + j * members : nullptr, *limit);
                    x.regress(regressions + record, taper, noise, limit);
                    if (second) x.regress(second + record, taper, noise, limit);
                }

            for (int64_t i = 0; i < members; i++)
                for (int64_t b = 0; b < size; b++) analysis[i * width + own[b]] = values[b * members + i];
        }
    }
}

// The same for (rows, members) values that have no position.
extern "C" void step_2_unplaced(
    real* state, int64_t rows, int64_t members, const real* climate, const int64_t* observations,
    const int64_t* passes, int64_t pass_count, const double* mean_tapers, const real* regressions,
    const real* second, const real* excess) {
    const real* const tables[] = {regressions, second};
    for (int64_t row = 0; row < rows; row++)
        for (int64_t pass = 0; pass < pass_count; pass++) {
            const Component x{state + row * members, members};
            const int64_t *first = observations + passes[pass], *last = observations + passes[pass + 1];
            real factor = 1;
            for (const int64_t* j = first; j < last; j++) factor *= 1 + excess[*j] * mean_tapers[*j];
            if (factor > 1) x.widen(factor - 1, nullptr, climate[row]);
            for (const real* table : tables)
                for (const int64_t* j = first; table && j < last; j++)
                    x.regress(table + 2 * *j * members, 1, 0, nullptr);
        }
}

#endif
