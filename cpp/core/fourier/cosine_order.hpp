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
    for_mirror_pairs(column, []<class P>(P& low, P& high, P twiddle) {
      const P a = low * twiddle;
      const P b = high * twiddle.conjugate();
      low = a + b;
      high = (a - b).conjugate().swapped();
    });
  }

  void unmix(Complex<T>* column) const {
    for_mirror_pairs(column, []<class P>(P& low, P& high, P twiddle) {
      const P turned = high.conjugate().swapped();
      high = (low + turned) * twiddle;
      low = (low - turned) * twiddle.conjugate();
    });
  }

 private:
  struct Axis {
    size_t length;
    size_t stride;
    Buffer<Complex<T>> twiddles;
  };

  template <class Rotate>
  void for_mirror_pairs(Complex<T>* column, const Rotate& rotate) const {
    for (const Axis& axis : axes_) {
      const size_t pairs = (axis.length - 1) / 2;
      for (size_t outer = 0; outer < size_; outer += axis.length * axis.stride) {
        for (Complex<T>* line = column + outer; line < column + outer + axis.stride; ++line) {
          const auto rotate_at = [=, stride = axis.stride, length = axis.length,
                                  twiddles = axis.twiddles.data()]<class P>(size_t i, P /*width*/) {
            Complex<T>* near = line + (i + 1) * stride;
            Complex<T>* far = line + (length - i - P::kCount) * stride;
            P low = P::load(near);
            P high = P::load(far).reversed();
            rotate(low, high, P::load(twiddles + i + 1));
            low.store(near);
            high.reversed().store(far);
          };
          if (axis.stride == 1) {
            for_packs<T>(pairs, rotate_at);
          } else {
            for (size_t i = 0; i < pairs; ++i) rotate_at(i, Pack<T, 1>{});
          }
        }
      }
    }
  }

  size_t size_;
  std::vector<Axis> axes_;
};

}  // namespace diffphase
