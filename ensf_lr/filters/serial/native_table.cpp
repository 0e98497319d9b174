// One standardised scalar's posterior, as in table.py and guard.py. H() and the noise are above.

constexpr int NEW_NODES = 64, MOST_ROUNDS = 16, MOST_NODES = 128 + NEW_NODES * MOST_ROUNDS;
constexpr double LARGEST_SHARE = 1.0 / 28, NO_DENSITY = -1e300, EXTREME_LEVEL = 1e-14;
constexpr double ROOT_TWO = 1.4142135623730951;

// exp() is slow where it underflows.
INLINE double decayed(double x) { return x > -600 ? exp(at_least(x, -600.0)) : 0; }

static double largest(const double* values, int n) {
    double top[4] = {NO_DENSITY, NO_DENSITY, NO_DENSITY, NO_DENSITY};
    int i = 0;
    for (; i + 4 <= n; i += 4)
        for (int k = 0; k < 4; k++) top[k] = at_least(top[k], values[i + k]);
    for (; i < n; i++) top[0] = at_least(top[0], values[i]);
    return at_least(at_least(top[0], top[1]), at_least(top[2], top[3]));
}

struct Observation {
    double mean, std, y, whitener, period, df, power;
    const double* constants;
    int64_t stride;

    double residual(double u) const {
        const double difference = y - H(mean + std * u, constants, stride).value;
        return (PERIODIC ? wrapped(difference, period) : difference) * whitener;
    }
};

struct Guard {
    double exponent, widest;
    int rungs;

    Guard(double headroom, double penalty) : exponent(penalty + 1) {
        rungs = 1 + (int)at_most(at_least(floor(2 * log2(headroom) + 1e-4), 0.0), 40.0);
        widest = width(rungs - 1);
    }
    static double width(int rung) { return (1 << rung / 2) * (rung % 2 ? ROOT_TWO : 1); }

    template <class Evidence> double choose(Evidence log_evidence) const {
        double best = 1, highest = log_evidence(1.0);
        for (int rung = 1; rung < rungs; rung++) {
            const double penalised = log_evidence(width(rung)) - (exponent - 1) * log(width(rung));
            if (penalised > highest) highest = penalised, best = width(rung);
        }
        return best;
    }
};

struct Table {
    int n;
    double u[MOST_NODES + 8], residual[MOST_NODES + 8], log_prior[MOST_NODES + 8];
    double log_likelihood[MOST_NODES + 8];
    double a[MOST_NODES + 8], b[MOST_NODES + 8], c[MOST_NODES + 8], cumulative[MOST_NODES + 8];

    // Whole vectors leave no slow scalar remainder; the arrays have room for them.
    int padded() const { return (n + 7) / 8 * 8; }

    // The prior is the guard's envelope, which for a guard without room is the Gaussian.
    void tabulate(const Observation& given, const Guard& guard, double power, const double* grid,
                  int size) {
        const Observation o = given;
        const double e = guard.exponent, scale = 1 / sqrt(e), widest = guard.widest;
        memcpy(u, grid, (n = size) * sizeof(double));
        for (int done = 1;; done++) {
            const int m = padded();
            for (int i = n; i <= m; i++) u[i] = u[n - 1];
            SIMD for (int i = 0; i < m; i++) {
                residual[i] = o.residual(u[i]);
                const double value = power * noise_log_density(residual[i], o.df, o.power);
                log_likelihood[i] = value > NO_DENSITY ? value : NO_DENSITY;
                const double width = at_most(at_least(fabs(u[i]) * scale, 1.0), widest);
                log_prior[i] = -e * log(width) - 0.5 * (u[i] / width) * (u[i] / width);
            }
            const double most = claim_shares();
            if (done == MOST_ROUNDS || (done >= 2 && !(most > LARGEST_SHARE * cumulative[n - 2])))
                return;
            add_nodes();
        }
    }

    // Put each cell's claim on new nodes into `a`, and return the largest.
    double claim_shares() {
        const int m = padded();
        SIMD for (int i = 0; i < m; i++) {
            const double left = residual[i], right = residual[i + 1];
            const double peak = at_least(log_prior[i] + log_likelihood[i],
                                         log_prior[i + 1] + log_likelihood[i + 1]);
            const double rise = log_prior[i + 1] - log_prior[i];
            const double at_root = log_prior[i] + rise * (left / (left - right));
            a[i] = (left * right < 0) & (at_root > peak) ? at_root : peak;
        }
        const double top = largest(a, n - 1);
        SIMD for (int i = 0; i < m; i++)
            a[i] = (u[i + 1] - u[i]) * decayed(at_most(a[i] - top, 0.0) * (1.0 / 3));
        accumulate();
        return largest(a, n - 1);
    }

    void accumulate() {
        double total = 0;
        for (int i = 0; i < n - 1; i++) cumulative[i] = total += a[i];
    }

    double within(int cell, double level) const {
        const double share = 1 - (cumulative[cell] - level) / a[cell];
        return share == share ? at_most(at_least(share, 0.0), 1.0) : 0.5;
    }

    void add_nodes() {
        int count = 0, k = 0;
        const double step = cumulative[n - 2] / NEW_NODES;
        for (int cell = 0; cell < n - 1; cell++) {
            b[count++] = u[cell];
            for (; k < NEW_NODES && ((k + 0.5) * step <= cumulative[cell] || cell == n - 2); k++) {
                const double place = within(cell, (k + 0.5) * step) * (u[cell + 1] - u[cell]);
                b[count++] = at_most(u[cell] + place, u[cell + 1]);
            }
        }
        b[count++] = u[n - 1];
        memcpy(u, b, (n = count) * sizeof(double));
    }

    // The logarithm of the trapezoidal rule for the likelihood times exp(b).
    double log_integral() {
        const int m = padded();
        c[0] = u[1] - u[0];
        SIMD for (int i = 1; i < m; i++) c[i] = u[i + 1] - u[i - 1];
        SIMD for (int i = 0; i < m; i++) b[i] += log_likelihood[i];
        const double top = largest(b, n);
        double total = 0;
#pragma omp simd reduction(+ : total)
        for (int i = 0; i < m; i++) total += c[i] * decayed(at_most(b[i] - top, 0.0));
        return top + log(total);
    }

    double widening(const Guard& guard) {
        if (guard.rungs == 1) return 1;
        const int m = padded();
        auto log_evidence = [&](double width) {
            const double factor = -0.5 / (width * width);
            SIMD for (int i = 0; i < m; i++) b[i] = factor * u[i] * u[i];
            return log_integral() - log(width);
        };
        const double unchanged = log_evidence(1.0), e = guard.exponent, peak = -e * log(ROOT_TWO);
        SIMD for (int i = 0; i < m; i++)
            b[i] = u[i] * u[i] < 2 * e ? peak - 0.25 * u[i] * u[i] : log_prior[i];
        return log_integral() > unchanged ? guard.choose(log_evidence) : 1;
    }

    // Set `moved` to the posterior's quantiles at the levels that `members` have in the Gaussian.
    void move(const double* members, double* moved, int64_t count) {
        const int m = padded();
        SIMD for (int i = 0; i < m; i++) log_prior[i] = log_likelihood[i] - 0.5 * u[i] * u[i];
        const double top = largest(log_prior, n);
        double *const rise = b, *const drop = c;
        SIMD for (int i = 0; i < m; i++) {
            rise[i] = log_prior[i + 1] - log_prior[i];
            const double steepness = at_least(fabs(rise[i]), 1e-12);
            drop[i] = expm1(-at_most(steepness, 50.0));
            const double higher = at_most(at_least(log_prior[i], log_prior[i + 1]) - top, 0.0);
            a[i] = decayed(higher) * (u[i + 1] - u[i]) * (drop[i] / -steepness);
        }
        accumulate();
        constexpr int GROUP = 64;
        for (int64_t first = 0; first < count; first += GROUP) {
            const int size = at_most<int64_t>(GROUP, count - first);
            double level[GROUP], from_top[GROUP];
            int cells[GROUP] = {};
            SIMD for (int k = 0; k < size; k++) {
                const double cdf = 0.5 * erfc(at_most(members[first + k] / -ROOT_TWO, 6.0));
                level[k] = at_most(at_least(cdf, EXTREME_LEVEL), 1 - EXTREME_LEVEL);
                level[k] *= cumulative[n - 2];
            }
            for (int span = n - 1; span > 1; span -= span / 2)  // All members bisect in step.
                for (int k = 0; k < size; k++)
                    cells[k] += (cumulative[cells[k] + span / 2 - 1] < level[k]) * (span / 2);
            for (int k = 0; k < size; k++) {
                const double share = within(cells[k], level[k]);
                from_top[k] = (rise[cells[k]] > 0 ? 1 - share : share) * drop[cells[k]];
            }
            SIMD for (int k = 0; k < size; k++) from_top[k] = log1p(from_top[k]);
            for (int k = 0; k < size; k++) {
                const int i = cells[k];
                const double distance = at_most(from_top[k] / -at_least(fabs(rise[i]), 1e-12), 1.0);
                moved[first + k] = u[i] + (rise[i] > 0 ? 1 - distance : distance) * (u[i + 1] - u[i]);
            }
        }
    }
};
