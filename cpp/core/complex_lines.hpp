// Arithmetic on lines of complex numbers, written on their parts so that it vectorises.
#pragma once

#include <array>
#include <numbers>

#include "core/loops.hpp"

namespace diffphase {

template <class T>
T* parts(Complex<T>* line) {
  return reinterpret_cast<T*>(line);
}

template <class T>
const T* parts(const Complex<T>* line) {
  return reinterpret_cast<const T*>(line);
}

// Unlike operator*, this does not stop to rescue infinities.
template <class T>
Complex<T> product(Complex<T> a, Complex<T> b) {
  return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}

enum class Factor : bool { plain, conjugate };
enum class Write : bool { assign, add };

// out (+)= a * b * scale, with b conjugated on request. `out` may be `a`.
template <Factor factor = Factor::plain, Write write = Write::assign, class T>
void multiply(const Complex<T>* a_line, const Complex<T>* b_line, Complex<T>* out_line,
              size_t count, Complex<T> scale) {
  const T* a = parts(a_line);
  const T* b = parts(b_line);
  T* out = parts(out_line);
  constexpr T sign = factor == Factor::conjugate ? -1 : 1;
  const T scale_re = scale.real();
  const T scale_im = scale.imag();
  simd_for(0, count, [=](size_t i) {
    const T re = a[2 * i] * b[2 * i] - sign * a[2 * i + 1] * b[2 * i + 1];
    const T im = a[2 * i + 1] * b[2 * i] + sign * a[2 * i] * b[2 * i + 1];
    const T scaled_re = re * scale_re - im * scale_im;
    const T scaled_im = im * scale_re + re * scale_im;
    out[2 * i] = write == Write::add ? out[2 * i] + scaled_re : scaled_re;
    out[2 * i + 1] = write == Write::add ? out[2 * i + 1] + scaled_im : scaled_im;
  });
}

// line *= factors, conjugated on request.
template <Factor factor = Factor::plain, class T>
void multiply_by(Complex<T>* line, const Complex<T>* factors, size_t count) {
  T* a = parts(line);
  const T* b = parts(factors);
  simd_for(0, count, [=](size_t i) {
    const T re = a[2 * i];
    const T im = a[2 * i + 1];
    if constexpr (factor == Factor::conjugate) {
      a[2 * i] = re * b[2 * i] + im * b[2 * i + 1];
      a[2 * i + 1] = im * b[2 * i] - re * b[2 * i + 1];
    } else {
      a[2 * i] = re * b[2 * i] - im * b[2 * i + 1];
      a[2 * i + 1] = im * b[2 * i] + re * b[2 * i + 1];
    }
  });
}

// line *= factor
template <class T>
void scale_line(Complex<T>* line, Complex<T> factor, size_t count) {
  simd_for(0, count, [a = parts(line), c = factor.real(), s = factor.imag()](size_t i) {
    const T re = a[2 * i];
    const T im = a[2 * i + 1];
    a[2 * i] = re * c - im * s;
    a[2 * i + 1] = im * c + re * s;
  });
}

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
