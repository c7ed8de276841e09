// A vectorised exp(i phase).
#pragma once

#include <numbers>

#include "core/base/complex_lines.hpp"

namespace diffphase {

// Rounds to the nearest integer, for |x| < 2^51, with instructions that every processor has.
inline double round_to_integer(double x) {
  constexpr double shift = 0x1.8p52;
  return (x + shift) - shift;
}

// The Taylor series of cos (first power 0) or of sin(r)/r (1), exact to rounding for |r| <= pi/2.
template <int power>
double taylor_tail(double square) {
  if constexpr (power > 20) {
    return 1;
  } else {
    constexpr double ratio = 1.0 / ((power + 1) * (power + 2));
    return 1 - ratio * square * taylor_tail<power + 2>(square);
  }
}

// out = amplitude * exp(i scale * phase). The C library's sine and cosine do not vectorise.
template <class T>
void polar_line(const T* amplitude, const T* phase, double scale, Complex<T>* line, size_t count) {
  constexpr double pi_head = 0x1.921fb54p+1;
  constexpr double pi_tail = 0x1.10b4611a62633p-29;
  T* out = parts(line);
  simd_for(0, count, [=](size_t i) {
    const double angle = scale * static_cast<double>(phase[i]);
    const double half_turns = round_to_integer(angle * std::numbers::inv_pi);
    const double rest = (angle - half_turns * pi_head) - half_turns * pi_tail;
    const double odd = half_turns - 2 * round_to_integer(half_turns / 2);
    const double radius = static_cast<double>(amplitude[i]) * (1 - 2 * odd * odd);
    out[2 * i] = static_cast<T>(radius * taylor_tail<0>(rest * rest));
    out[2 * i + 1] = static_cast<T>(radius * rest * taylor_tail<1>(rest * rest));
  });
}

}  // namespace diffphase
