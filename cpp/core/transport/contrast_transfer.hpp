// The weak-object fit over all planes: contrast = 2 sin(chi) phase + 2 cos(chi) log-amplitude.
#pragma once

#include <optional>

#include "core/base/polar.hpp"
#include "core/transport/image_modes.hpp"

namespace diffphase {

template <class T>
class ContrastTransfer {
 public:
  explicit ContrastTransfer(const ImageModes<T>& modes)
      : modes_(modes), count_(2 * modes.transform().rows()), ones_(count_, 1) {}

  void clear() {
    sums_.assign(kSums * count_ * modes_.transform().frequencies(), 0);
    widest_chirp_ = 0;
  }

  // `chirp` is chi over the eigenvalue: wavelength z / (4 pi), in the lattice's unit.
  void add_plane(const T* contrast, double chirp, Spectrum<T>& spectrum, size_t threads) {
    const RealTransform<T>& transform = modes_.transform();
    widest_chirp_ = std::max(widest_chirp_, std::abs(chirp));
    transform.rows_forward(contrast, spectrum, threads);
    transform.for_columns(threads, [&](size_t k, Complex<T>* line) {
      transform.column_forward(k, spectrum[k], line);
      // The spent column has room for the cosines and sines of half its parts at a time.
      const size_t half = count_ / 2;
      for (size_t first = 0; first < count_; first += half) {
        polar_line(ones_.data(), modes_.eigenvalues() + k * count_ + first, chirp, spectrum[k],
                   half);
        simd_for(0, half,
                 [n = count_, sums = &sums_[kSums * k * count_ + first], data = parts(line) + first,
                  turn = parts(spectrum[k])](size_t i) {
                   const T cosine = turn[2 * i];
                   const T sine = turn[2 * i + 1];
                   sums[i] += sine * data[i];
                   sums[n + i] += cosine * data[i];
                   sums[2 * n + i] += sine * sine;
                   sums[3 * n + i] += sine * cosine;
                   sums[4 * n + i] += cosine * cosine;
                 });
      }
    });
  }

  // `ridge`, the noise's share of the contrast's variance, acts only where the sines have zeros.
  // With a `tie`, the log-amplitude is that multiple of the phase.
  void solve(double ridge, std::optional<double> tie, T* phase, T* log_amplitude,
             Spectrum<T>& spectrum, size_t threads) const {
    const RealTransform<T>& transform = modes_.transform();
    const T ratio = static_cast<T>(tie.value_or(0));
    for (T* out : {phase, log_amplitude}) {
      const bool wants_phase = out == phase;
      transform.for_columns(threads, [&](size_t k, Complex<T>* line) {
        simd_for(0, count_,
                 [=, n = count_, sums = &sums_[kSums * k * count_], values = parts(line),
                  tied = tie.has_value(), eigenvalues = modes_.eigenvalues() + k * count_,
                  chirp = static_cast<T>(widest_chirp_), damping = static_cast<T>(ridge),
                  scale = static_cast<T>(transform.normalisation() / 2)](size_t i) {
                   const T chi = std::min(chirp * eigenvalues[i] / 2, T{1});
                   const T ss = sums[2 * n + i] + damping * chi * chi * chi * chi;
                   const T sc = sums[3 * n + i];
                   const T cc = sums[4 * n + i] + (tied ? T{0} : damping * chi * chi);
                   const T free = wants_phase ? cc * sums[i] - sc * sums[n + i]
                                              : ss * sums[n + i] - sc * sums[i];
                   const T bound = (sums[i] + ratio * sums[n + i]) * (wants_phase ? T{1} : ratio);
                   const T divisor = tied ? ss + ratio * (2 * sc + ratio * cc) : ss * cc - sc * sc;
                   values[i] = divisor > 0 ? scale * (tied ? bound : free) / divisor : T{0};
                 });
        transform.column_backward(k, line, spectrum[k]);
      });
      transform.rows_backward(spectrum, out, threads);
    }
  }

 private:
  static constexpr size_t kSums = 5;

  const ImageModes<T>& modes_;
  size_t count_;
  Buffer<T> ones_;
  Buffer<T> sums_;
  double widest_chirp_ = 0;
};

}  // namespace diffphase
