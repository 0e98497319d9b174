// What every kernel may use. The headers are C's, because C++'s take longer to compile than we do.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if __FINITE_MATH_ONLY__
#error "this compiler insists on assuming that no number is NaN"
#endif

#define INLINE static inline __attribute__((always_inline))
#define SIMD _Pragma("omp simd")

// glibc has vector forms of these functions, but announces them only under -ffast-math.
#if defined(LIBMVEC) && defined(__GLIBC__) && defined(__x86_64__) && !defined(__clang__)
#define VECTOR __attribute__((simd("notinbranch")))
#if __GLIBC_PREREQ(2, 35)
#define NEWER_VECTOR VECTOR
#endif
#else
#define VECTOR
#endif
#ifndef NEWER_VECTOR
#define NEWER_VECTOR
#endif

#define FUNCTION(name, kind)                                  \
    extern "C" kind double name(double) noexcept;             \
    extern "C" kind float name##f(float) noexcept;            \
    INLINE float name(float x) { return name##f(x); }
FUNCTION(sqrt, ) FUNCTION(fabs, ) FUNCTION(floor, ) FUNCTION(rint, )
FUNCTION(exp, VECTOR) FUNCTION(log, VECTOR) FUNCTION(sin, VECTOR) FUNCTION(cos, VECTOR)
FUNCTION(expm1, NEWER_VECTOR) FUNCTION(log1p, NEWER_VECTOR) FUNCTION(log2, NEWER_VECTOR)
FUNCTION(log10, NEWER_VECTOR) FUNCTION(tan, NEWER_VECTOR) FUNCTION(asin, NEWER_VECTOR)
FUNCTION(acos, NEWER_VECTOR) FUNCTION(sinh, NEWER_VECTOR) FUNCTION(cosh, NEWER_VECTOR)
FUNCTION(tanh, NEWER_VECTOR) FUNCTION(asinh, NEWER_VECTOR) FUNCTION(erf, NEWER_VECTOR)
FUNCTION(erfc, NEWER_VECTOR)
extern "C" VECTOR double pow(double, double) noexcept;
extern "C" VECTOR float powf(float, float) noexcept;
INLINE float pow(float x, float y) { return powf(x, y); }
extern "C" NEWER_VECTOR double atan(double) noexcept;

// Within 2 units in the last place, and several times faster than a call.
INLINE float atan(float x) {
    const bool outside = fabs(x) > 1;
    const float t = outside ? -1 / x : x, s = t * t;
    // The Chebyshev interpolant of (arctan(t) / t - 1) / s on 0 <= s <= 1.
    float series = -0.0023869973f;
    series = series * s + 0.01350777135f;
    series = series * s - 0.03587153885f;
    series = series * s + 0.06250169432f;
    series = series * s - 0.08656880423f;
    series = series * s + 0.1103376411f;
    series = series * s - 0.1427856875f;
    series = series * s + 0.1999973933f;
    series = series * s - 0.3333333173f;
    const float angle = t + t * (s * series);
    return outside ? angle + __builtin_copysignf(1.5707963267948966f, x) : angle;
}

template <class T> struct Curve { T value, slope; };

// Each returns `x` if that is NaN.
template <class T> INLINE T at_least(T x, T bound) { return x < bound ? bound : x; }
template <class T> INLINE T at_most(T x, T bound) { return x > bound ? bound : x; }
// Each returns NaN if either is, as torch.maximum and torch.minimum do.
template <class T> INLINE T larger(T a, T b) { return a < b || b != b ? b : a; }
template <class T> INLINE T smaller(T a, T b) { return a > b || b != b ? b : a; }

// Zeroed memory for the length of a scope.
template <class T> struct Scratch {
    T* const data;
    explicit Scratch(int64_t size) : data((T*)calloc(size, sizeof(T))) {}
    Scratch(const Scratch&) = delete;
    ~Scratch() { free(data); }
    operator T*() const { return data; }
};
