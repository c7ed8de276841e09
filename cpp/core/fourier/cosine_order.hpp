// Makhoul's reduction of the cosine transform to a Fourier transform of the same length
// (IEEE Trans. ASSP 28, 27, 1980). FFTW's own cosine transforms use no vector instructions.
#pragma once

#include <cmath>
#include <numbers>

#include "core/base/complex_lines.hpp"

namespace diffphase {

// The sample that goes to `position`: even ones ascending, then odd ones descending.
inline size_t cosine_source(size_t position, size_t length) {
  return 2 * position < length ? 2 * position : 2 * (length - position) - 1;
}

template <class T>
Buffer<Complex<T>> cosine_twiddles(size_t length, double modulus) {
  Buffer<Complex<T>> twiddles(length / 2 + 1);
  for (size_t k = 0; k < twiddles.size(); ++k) {
    const double turn = static_cast<double>(k) / static_cast<double>(length);
    twiddles[k] = Complex<T>(std::polar(modulus, -std::numbers::pi / 2 * turn));
  }
  return twiddles;
}

// Turns the Fourier coefficients of a reordered column into its cosine coefficients, unitarily.
template <class T>
class CosineMixer {
 public:
  explicit CosineMixer(const Extents& column_extents) : size_(element_count(column_extents)) {
    size_t stride = size_;
    for (const size_t length : column_extents) {
      stride /= length;
      axes_.push_back({length, stride, cosine_twiddles<T>(length, std::sqrt(0.5))});
    }
  }

  void mix(Complex<T>* column) const {
    for_mirror_pairs(column, [](Complex<T>& low, Complex<T>& high, Complex<T> twiddle) {
      const Complex<T> a = product(low, twiddle);
      const Complex<T> b = product(high, std::conj(twiddle));
      low = a + b;
      high = times_i(a - b);
    });
  }

  void unmix(Complex<T>* column) const {
    for_mirror_pairs(column, [](Complex<T>& low, Complex<T>& high, Complex<T> twiddle) {
      const Complex<T> turned = times_i(high);
      high = product(low + turned, twiddle);
      low = product(low - turned, std::conj(twiddle));
    });
  }

 private:
  struct Axis {
    size_t length;
    size_t stride;
    Buffer<Complex<T>> twiddles;
  };

  static Complex<T> times_i(Complex<T> z) { return {-z.imag(), z.real()}; }

  template <class Rotate>
  void for_mirror_pairs(Complex<T>* column, const Rotate& rotate) const {
    for (const Axis& axis : axes_) {
      for (size_t outer = 0; outer < size_; outer += axis.length * axis.stride) {
        for (size_t start = outer; start < outer + axis.stride; ++start) {
          for (size_t j = 1; 2 * j < axis.length; ++j) {
            rotate(column[start + j * axis.stride], column[start + (axis.length - j) * axis.stride],
                   axis.twiddles[j]);
          }
        }
      }
    }
  }

  size_t size_;
  std::vector<Axis> axes_;
};

}  // namespace diffphase
