// The step of adaptive_inflation.py for a small problem, where calling torch costs the most.

struct Moments { double mean, squares; };

// Copy a column's anomalies, and return its mean and their sum of squares.
INLINE Moments centre(const real* column, int64_t stride, int64_t members, double* anomalies) {
    double mean = 0, squares = 0;
    for (int64_t m = 0; m < members; m++) mean += column[m * stride];
    mean /= members;
    for (int64_t m = 0; m < members; m++) {
        anomalies[m] = column[m * stride] - mean;
        squares += anomalies[m] * anomalies[m];
    }
    return {mean, squares};
}

INLINE double if_finite(double x) { return x - x == 0 ? x : 0; }

// `taper` is (dim, size), or null for ones. `factors` holds the old ones, and receives the new.
extern "C" void adapt(const real* forecast, const real* residuals, const double* noise_std,
                      const bool* present, const real* taper, int64_t members, int64_t dim,
                      int64_t size, double rate, double damping, double half_weight,
                      double largest_surprise, double usual_surprise, double margin,
                      double largest_factor, double* factors) {
    const Scratch<double> predicted(size * members), weights(size), surprises(size), x(members);
    for (int64_t j = 0; j < size; j++) {
        double* anomalies = predicted + j * members;
        const auto [innovation, squares] = centre(residuals + j, size, members, anomalies);
        const double variance = squares / (members - 1);
        const double total = variance + noise_std[j] * noise_std[j];
        const double expected = usual_surprise - margin * variance / total;
        surprises[j] = at_most(innovation * innovation / total, largest_surprise) - expected;
        weights[j] = present[j] ? if_finite(variance / total / sqrt(squares)) : 0;
    }
    for (int64_t k = 0; k < dim; k++) {
        const auto [mean, squares] = centre(forecast + k, dim, members, x);
        double evidence = 0, sum = 0;
        for (int64_t j = 0; j < size; j++) {
            const double weight = weights[j] * (taper ? taper[k * size + j] : 1);
            if (weight == 0) continue;
            double product = 0;
            for (int64_t m = 0; m < members; m++) product += x[m] * predicted[j * members + m];
            const double share = weight * fabs(product) / sqrt(squares);
            evidence += share * surprises[j], sum += share;
        }
        const double step = rate * if_finite(evidence / (half_weight + sum));
        factors[k] = exp(at_most(at_least(damping * log(factors[k]) + step, 0.0),
                                 log(largest_factor)));
    }
}
