// Classical RK4 steps of Lorenz-63, as rk4.py takes them of Lorenz63.tendency.

struct Point { real x, y, z; };

INLINE Point moved(Point p, real length, Point by) {
    return {p.x + length * by.x, p.y + length * by.y, p.z + length * by.z};
}

// `constants` has the shape of the state: sigma, rho and beta for each member.
extern "C" void advance(const real* start, real* end, int64_t members, int64_t dim,
                        const real* constants, int64_t member_stride, int64_t component_stride,
                        double step, int64_t steps, int64_t threads) {
    const Point* state = (const Point*)start;
    Point* forecast = (Point*)end;
    constexpr int LANES = 16;
    const real h = step, half = h / 2, sixth = h / 6;
#pragma omp parallel for num_threads(threads) if (members * steps > 100000)
    for (int64_t first = 0; first < members; first += LANES) {
        real x[LANES], y[LANES], z[LANES], sigma[LANES], rho[LANES], beta[LANES];
        for (int i = 0; i < LANES; i++) {
            const int64_t m = at_most(first + i, members - 1);
            const real* c = constants + m * member_stride;
            x[i] = state[m].x, y[i] = state[m].y, z[i] = state[m].z;
            sigma[i] = c[0], rho[i] = c[1], beta[i] = c[2];
        }
        for (int64_t s = 0; s < steps; s++) {
            for (int i = 0; i < LANES; i++) {
                auto slope = [&](Point p) -> Point {
                    return {sigma[i] * (p.y - p.x), p.x * (rho[i] - p.z) - p.y,
                            p.x * p.y - beta[i] * p.z};
                };
                const Point p{x[i], y[i], z[i]}, a = slope(p), b = slope(moved(p, half, a));
                const Point c = slope(moved(p, half, b)), d = slope(moved(p, h, c));
                const Point next = moved(p, sixth, moved(moved(moved(a, 2, b), 2, c), 1, d));
                x[i] = next.x, y[i] = next.y, z[i] = next.z;
            }
        }
        for (int i = 0; i < at_most<int64_t>(LANES, members - first); i++)
            forecast[first + i] = {x[i], y[i], z[i]};
    }
}
