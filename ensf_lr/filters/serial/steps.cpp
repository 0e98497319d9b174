// The two steps of steps.py, with the scalar update of scalars.py for its usual settings.

constexpr int IN_CACHE = 1 << 18;  // bytes

// Of one component's members: their mean and variance, and their covariance with u.
struct Moments {
    real mean, variance, covariance;

    // The sums are about some member, so that a large mean cancels nothing.
    INLINE Moments of(real pivot, real sum, real squares, real products, int64_t members) {
        const real shift = sum / members;
        return {pivot + shift, at_least<real>(squares - sum * shift, 0) / (members - 1), products};
    }

    // As in WorkingState.widen. `excess` is (λ − 1) ρ.
    real growth(real excess, bool by_correlation, real climate) const {
        const real spread = sqrt(variance), room = at_least<real>(climate / spread - 1, 0);
        const real share = by_correlation ? fabs(covariance) / spread : 1;
        return variance > 0 ? at_most(excess * share, room) : 0;
    }

    // As in WorkingState.regress. `noise` is the shrinkage over the number of members.
    real shrunk_slope(real noise, real climate) const {
        const real spread = sqrt(variance), r = covariance / spread;
        const real signal = at_most<real>(r * r, 1), q = at_most<real>(spread / climate, 1);
        const real total = signal + noise * q * (1 - signal) * (1 - signal);
        return signal > 0 ? covariance * signal / total : 0;
    }
};

// The members x of one component, which are contiguous.
struct Component {
    real* x;
    int64_t members;

    __attribute__((always_inline)) Moments moments(const real* u) const {
        const real pivot = x[0];
        real sum = 0, squares = 0, products = 0;
#pragma omp simd reduction(+ : sum, squares, products)
        for (int64_t i = 0; i < members; i++) {
            const real d = x[i] - pivot;
            sum += d, squares += d * d, products += d * u[i];
        }
        return Moments::of(pivot, sum, squares, products, members);
    }

    void widen(real excess, const real* before, real climate) const {
        const Moments m = moments(before ? before : x);
        const real growth = m.growth(excess, before, climate);
        SIMD for (int64_t i = 0; i < members; i++) x[i] += growth * (x[i] - m.mean);
    }

    __attribute__((always_inline)) void regress(const real* record, real taper, real noise,
                                                const real* climate) const {
        const real slope = taper * (noise > 0 ? moments(record).shrunk_slope(noise, *climate)
                                              : moments(record).covariance);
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
// taper. Without `cells`, a group is one row. Without `entries`, each updates all `rows`.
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
        // Observations come in any order, so the rows are seldom in cache.
        if (entries && rows * members * sizeof(real) > IN_CACHE * 8)
            for_each_neighbour(k, [=](int64_t row, real) {
                for (int64_t i = 0; i < members; i += 64 / sizeof(real))
                    __builtin_prefetch(state + row * members + i, 1);
            });
        const bool has_spread = scalar.fit(state, reads, weights, corner_count);
        if (innovations) scalar.record_innovation(innovations + 2 * j);
        if (!has_spread) return;

        if (guarded) {
            double headroom = shares ? 0 : climate[*reads] / scalar.o.std;
            for (int64_t c = 0; shares && c < corner_count; c++) {
                const real spread = sqrt(component(reads[c]).moments(state).variance);
                headroom = at_least<double>(headroom, spread > 0 ? climate[reads[c]] / spread : 1);
            }
            const Guard guard(headroom, penalty);
            const double factor = scalar.widening(guard, rounds, grid, grid_size);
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

constexpr int LANES = 128 / sizeof(real);
#define EACH_LANE _Pragma("omp simd") for (int b = 0; b < LANES; b++)

// The same as Component for neighbouring columns, one in each lane of the vector unit. They stay in
// cache while they take all their records. x is (members, LANES), less the first member's forecast.
struct Batch {
    real* __restrict x;
    int64_t members;
    real climate[LANES];

    template <class Use> __attribute__((always_inline)) void moments(const real* u, Use use) const {
        real sum[LANES] = {}, squares[LANES] = {}, products[LANES] = {};
        for (int64_t i = 0; i < members; i++) EACH_LANE {
            const real d = x[i * LANES + b];
            sum[b] += d, squares[b] += d * d, products[b] += d * u[i];
        }
        EACH_LANE use(b, Moments::of(0, sum[b], squares[b], products[b], members));
    }

    void widen(real excess, const real* taper, const real* before) {
        real growth[LANES], mean[LANES];
        moments(before ? before : x, [&](int b, Moments m) {
            growth[b] = m.growth(excess * taper[b], before, climate[b]), mean[b] = m.mean;
        });
        for (int64_t i = 0; i < members; i++)
            EACH_LANE x[i * LANES + b] += growth[b] * (x[i * LANES + b] - mean[b]);
    }

    void regress(const real* __restrict record, const real* taper, real noise) {
        real slope[LANES];
        const auto shrunk = [&](int b, Moments m) { slope[b] = m.shrunk_slope(noise, climate[b]); };
        if (noise > 0) moments(record, shrunk);
        else moments(record, [&](int b, Moments m) { slope[b] = m.covariance; });
        EACH_LANE slope[b] *= taper[b];
        for (int64_t i = 0; i < members; i++)
            EACH_LANE x[i * LANES + b] += slope[b] * record[members + i];
    }
};

// As in tapers.py.
INLINE double gaspari_cohn(double r) {
    const double inner = 1 + r * r * (-5.0 / 3 + r * (5.0 / 8 + r * (0.5 - r / 4)));
    const double far = at_most(at_least(r, 1.0), 2.0), square = (2 - far) * (2 - far);
    return r < 1 ? inner : square * square * ((far + 2) * (1.0 / 12) - 1.0 / 24 / far);
}

// The ensembles are (members, width). Column `columns[k]` belongs to group `groups[k]`. Group g
// has the entries from `entries[g]` on, each a turn, ascending, and a taper, which is 1 without
// `tapers`. `observations` has the observation of each turn.
//
// With `distances`, a group is a place, and an entry has its horizontal distance. The (axes, count)
// `levels` and the (turns, axes) `heights` give the rest of each column's distance.
extern "C" void step_2(
    const real* forecast, real* analysis, int64_t members, int64_t width, const real* climate,
    double shrinkage, const int64_t* columns, const int32_t* groups, int64_t count,
    const int32_t* entries, const int32_t* turns, const real* tapers, const int64_t* observations,
    const double* distances, const double* levels, const double* heights, int64_t axes,
    double half_width,
    const real* regressions, int64_t regression_count, int64_t regression_stride,
    const real* excess, const real* before, const bool* used, int64_t threads) {
    const real noise = shrinkage / members;

    const auto taper_by_level = [=](double* horizontal, int64_t first, int32_t turn, real* taper) {
        double *const squares = horizontal, scale = 1 / half_width;
        EACH_LANE squares[b] *= squares[b];
        const int size = at_most<int64_t>(LANES, count - first);
        for (int64_t axis = 0; axis < axes; axis++)
            SIMD for (int b = 0; b < size; b++) {
                const double gap = levels[axis * count + first + b] - heights[turn * axes + axis];
                squares[b] += gap == gap ? gap * gap : 0;  // NaN is no distance.
            }
        EACH_LANE taper[b] = gaspari_cohn(sqrt(squares[b]) * scale);
    };

    const auto replay = [=](Batch batch, int64_t first) {
        // Lanes of one group form a run, with one queue of entries. Spare lanes repeat the last.
        int32_t runs = 0, run[LANES], next[LANES], end[LANES];
        for (int b = 0; b < LANES; b++) {
            const int64_t k = at_most(first + b, count - 1);
            if (!b || (k == first + b && groups[k] != groups[k - 1]))
                next[runs] = entries[groups[k]], end[runs++] = entries[groups[k] + 1];
            run[b] = runs - 1, batch.climate[b] = climate ? climate[columns[k]] : 0;
        }
        for (int32_t turn = -1, following; turn < INT32_MAX; turn = following) {
            double of_run[LANES], of_lane[LANES];
            following = INT32_MAX;
            for (int r = 0; r < runs; r++) {
                const bool due = next[r] < end[r] && turns[next[r]] == turn;
                if (distances) of_run[r] = due ? distances[next[r]] : 3 * half_width;
                else of_run[r] = !due ? 0 : tapers ? tapers[next[r]] : 1;
                if ((next[r] += due) < end[r]) following = at_most(following, turns[next[r]]);
            }
            if (turn < 0 || !used[observations[turn]]) continue;
            const int64_t j = observations[turn];
            real taper[LANES];
            int reached = 0;
            for (int b = 0; b < LANES; b++) taper[b] = of_lane[b] = of_run[run[b]];
            if (distances) taper_by_level(of_lane, first, turn, taper);
            for (int b = 0; b < LANES; b++) reached += taper[b] > 0;
            if (!reached) continue;
            if (excess[j] > 0)
                batch.widen(excess[j], taper, before ? before + j * members : nullptr);
            for (int64_t n = 0; n < regression_count; n++)
                batch.regress(regressions + n * regression_stride + 2 * j * members, taper, noise);
        }
    };

    // The levels at a place lie far apart in memory, so many batches are copied together.
    const int64_t each = LANES * members, chunk = LANES * (1 + IN_CACHE / sizeof(real) / each);
#pragma omp parallel num_threads(threads) if (count > chunk)
    {
        Scratch<real> values(chunk * members), room(each + LANES);
        real* const x = room + -(uintptr_t)room.data % 64 / sizeof(real);  // on a cache line
#pragma omp for schedule(dynamic)
        for (int64_t first = 0; first < count; first += chunk) {
            const int64_t size = at_most(chunk, count - first), *own = columns + first;
            for (int64_t i = 0; i < members; i++)
                for (int64_t k = 0; k < size; k += LANES)
                    for (int64_t b = 0, lanes = at_most<int64_t>(LANES, size - k); b < lanes; b++)
                        values[k * members + i * LANES + b] = forecast[i * width + own[k + b]];

            for (int64_t k = 0; k < size; k += LANES) {
                real* const given = values + k * members;
                for (int64_t i = 0; i < each; i += LANES)
                    EACH_LANE x[i + b] = given[i + b] - given[b];
                replay(Batch{x, members, {}}, first + k);
                // By adding the change, a column that no record reaches keeps every bit.
                for (int64_t i = each - LANES; i >= 0; i -= LANES)
                    EACH_LANE given[i + b] += x[i + b] - (given[i + b] - given[b]);
            }

            for (int64_t i = 0; i < members; i++)
                for (int64_t k = 0; k < size; k += LANES)
                    for (int64_t b = 0, lanes = at_most<int64_t>(LANES, size - k); b < lanes; b++)
                        analysis[i * width + own[k + b]] = values[k * members + i * LANES + b];
        }
    }
}

// The same for (rows, members) values that have no position.
extern "C" void step_2_unplaced(
    real* state, int64_t rows, int64_t members, const real* climate, const int64_t* observations,
    const int64_t* passes, int64_t pass_count, const double* mean_tapers, const real* regressions,
    int64_t regression_count, int64_t regression_stride, const real* excess) {
    for (int64_t row = 0; row < rows; row++)
        for (int64_t pass = 0; pass < pass_count; pass++) {
            const Component x{state + row * members, members};
            const int64_t* const first = observations + passes[pass];
            const int64_t* const last = observations + passes[pass + 1];
            real factor = 1;
            for (auto j = first; j < last; j++) factor *= 1 + excess[*j] * mean_tapers[*j];
            if (factor > 1) x.widen(factor - 1, nullptr, climate[row]);
            for (int64_t n = 0; n < regression_count; n++)
                for (auto j = first; j < last; j++)
                    x.regress(regressions + n * regression_stride + 2 * *j * members, 1, 0, {});
        }
}

#endif
