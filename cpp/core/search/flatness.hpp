// A weak penalty on small slopes of a periodic image: "the background is flat".
//
// A phase with no curvature inside the frame, such as a tilt or a saddle, hardly shows in
// defocused images. A quadratic penalty lets noise set it; this one levels the empty ground
// while costing an object's slopes almost nothing.
#pragma once

#include "core/lattice/image_statistics.hpp"

namespace diffphase {

template <class T>
class Flatness {
 public:
  // `frame` is the measured part of the lattice; `limit` bounds curvature().
  Flatness(const Lattice& lattice, const Window& frame, double limit)
      : lattice_(lattice), frame_(frame), limit_(limit), stiffness_(lattice.size()) {}

  // Scales the penalty to a phase's own slopes and to the variance of one residual.
  void calibrate(const T* phase, double variance) {
    const size_t n = lattice_.columns;
    double total = 0;
    double count = 0;
    sample_.draw(frame_.size(), [&](size_t i) {
      const size_t row = frame_.rows.first + i / frame_.columns.count;
      const size_t column = frame_.columns.first + i % frame_.columns.count;
      const T here = phase[row * n + column];
      const double slope = std::hypot(phase[lattice_.below(row) * n + column] - here,
                                      phase[row * n + lattice_.right(column)] - here);
      total += slope;
      ++count;
      return slope;
    });
    softness_ = std::max(sample_.quantile(0.3), kSoftness * total / count);
    weight_ = total > 0 ? std::min(kShare * variance * count / total, limit_ * softness_) : 0;
  }

  // The penalty's curvature on level ground, as a multiple of minus the Laplacian.
  [[nodiscard]] double curvature() const { return weight_ > 0 ? weight_ / softness_ : 0; }

  // Returns the penalty and adds its gradient.
  double add(const T* x, T* gradient, size_t threads) {
    if (weight_ == 0) return 0;
    const size_t n = lattice_.columns;
    T* stiffness = stiffness_.data();
    const T soft = static_cast<T>(softness_);
    const double total = sum_parts(lattice_.rows, n, threads, [&](size_t begin, size_t end) {
      for (size_t row = begin; row < end; ++row) {
        for_neighbours(lattice_,
                       [=, here = x + row * n, below = x + lattice_.below(row) * n,
                        out = stiffness + row * n](size_t i, size_t /*left*/, size_t right) {
                         const T down = below[i] - here[i];
                         const T across = here[right] - here[i];
                         out[i] = std::sqrt(down * down + across * across + soft * soft);
                       });
      }
      // The penalty s / (1 + s / steep) grows like the slope s at first, and then levels off.
      return simd_sum(begin * n, end * n,
                      [=, steep = static_cast<T>(kSteep * softness_)](size_t i) {
                        const T slope = stiffness[i];
                        const T easing = 1 / (1 + (slope - soft) / steep);
                        stiffness[i] = easing * easing / slope;
                        return (slope - soft) * easing;
                      });
    });
    for_parts(lattice_.rows, n, threads, [&](size_t begin, size_t end) {
      for (size_t row = begin; row < end; ++row) {
        const size_t up = lattice_.above(row) * n;
        for_neighbours(lattice_, [weight = static_cast<T>(weight_), out = gradient + row * n,
                                  here = x + row * n, above = x + up,
                                  below = x + lattice_.below(row) * n, own = stiffness + row * n,
                                  upper = stiffness + up](size_t i, size_t left, size_t right) {
          out[i] += weight * (own[i] * (2 * here[i] - below[i] - here[right]) +
                              upper[i] * (here[i] - above[i]) + own[left] * (here[i] - here[left]));
        });
      }
    });
    return weight_ * total;
  }

 private:
  static constexpr double kShare = 0.3;      // of the weight that a Laplace prior would have
  static constexpr double kSoftness = 0.02;  // of the mean slope: level ground, if noise is less
  static constexpr double kSteep = 2;        // times the slope of level ground: part of an object

  Lattice lattice_;
  Window frame_;
  double limit_;
  Buffer<T> stiffness_;
  PixelSample sample_;
  double weight_ = 0;
  double softness_ = 0;
};

}  // namespace diffphase
