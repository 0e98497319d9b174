// Statistics over the members of a large ensemble, a cache-sized tile of columns at a time.
// moments.py and ensemble_scores.py state the same in torch.

constexpr int64_t TILE = 256 / sizeof(real);

// Values indexed by member, cycle and column, of which the last are adjacent.
struct Members {
    const real* values;
    int64_t members, cycles, dim, member_stride, cycle_stride;

    // Call use(rows, width, place) with each tile's first row and its place in a result.
    template <class Use> void tiles(int64_t tile, int64_t threads, Use use) const {
        const int64_t each = (dim + tile - 1) / tile;
#pragma omp parallel for num_threads(threads)
        for (int64_t task = 0; task < cycles * each; task++) {
            const int64_t cycle = task / each, first = task % each * tile;
            use(values + cycle * cycle_stride + first, at_most(tile, dim - first),
                cycle * dim + first);
        }
    }
};

extern "C" void moments(const real* values, int64_t members, int64_t cycles, int64_t dim,
                        int64_t member_stride, int64_t cycle_stride, int64_t threads,
                        double* mean, double* sum_of_squares) {
    const Members all{values, members, cycles, dim, member_stride, cycle_stride};
    all.tiles(16 * TILE, threads, [=](const real* rows, int64_t width, int64_t place) {
        double centre[16 * TILE] = {}, squares[16 * TILE] = {};
        for (int64_t m = 0; m < members; m++)
            SIMD for (int64_t k = 0; k < width; k++) centre[k] += rows[m * member_stride + k];
        SIMD for (int64_t k = 0; k < width; k++) centre[k] /= members;
        for (int64_t m = 0; m < members; m++)
            SIMD for (int64_t k = 0; k < width; k++) {
                const double anomaly = rows[m * member_stride + k] - centre[k];
                squares[k] += anomaly * anomaly;
            }
        SIMD for (int64_t k = 0; k < width; k++)
            mean[place + k] = centre[k], sum_of_squares[place + k] = squares[k];
    });
}

// Sort every column of a tile at once, by Batcher's merge exchange (Knuth's algorithm 5.2.2 M).
INLINE void sort_columns(real* tile, int64_t members) {
    int64_t top = 1;
    while (2 * top < members) top *= 2;
    for (int64_t p = top; p; p /= 2)
        for (int64_t q = top, r = 0, d = p; q >= p; d = q - p, q /= 2, r = p)
            for (int64_t i = 0; i + d < members; i++) {
                if ((i & p) != r) continue;
                real *low = tile + i * TILE, *high = low + d * TILE;
                SIMD for (int64_t k = 0; k < TILE; k++) {
                    const real a = low[k], b = high[k];
                    low[k] = a < b ? a : b, high[k] = a > b ? a : b;
                }
            }
}

// `crps` is a sum over the members, and `divisor` scales its term for their pairs.
extern "C" void scores(const real* values, int64_t members, int64_t cycles, int64_t dim,
                       int64_t member_stride, int64_t cycle_stride, int64_t threads,
                       const real* truth, double divisor, double* crps, int32_t* rank) {
    const Members all{values, members, cycles, dim, member_stride, cycle_stride};
    all.tiles(TILE, threads, [=](const real* rows, int64_t width, int64_t place) {
        const Scratch<real> errors(members * TILE);
        for (int64_t m = 0; m < members; m++)
            SIMD for (int64_t k = 0; k < width; k++)
                errors[m * TILE + k] = rows[m * member_stride + k] - truth[place + k];
        sort_columns(errors, members);
        real sum[TILE] = {};
        int32_t below[TILE] = {};
        for (int64_t m = 0; m < members; m++) {
            const real weight = real(2 * m + 1 - members) / real(divisor);
            SIMD for (int64_t k = 0; k < TILE; k++) {
                const real error = errors[m * TILE + k];
                sum[k] += fabs(error) - weight * error, below[k] += error < 0;
            }
        }
        for (int64_t k = 0; k < width; k++) {
            crps[place + k] = sum[k];
            rank[place + k] = truth[place + k] == truth[place + k] ? below[k] : -1;
        }
    });
}
