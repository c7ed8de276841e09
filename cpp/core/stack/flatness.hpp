// A weak penalty on small slopes of a periodic image: "the background is flat".
//
// A phase with no curvature inside the frame, such as a tilt or a saddle, hardly shows in
// defocused images. A quadratic penalty lets noise set it; this one levels the empty ground
// while costing an object's slopes almost nothing.
#pragma once

#include <cmath>

#include "core/base/loops.hpp"
#include "core/lattice/lattice.hpp"

namespace diffphase {

template <class T>
class Flatness {
 public:
  explicit Flatness(const Lattice& lattice) : lattice_(lattice), stiffness_(lattice.size()) {}

  // `softness` is the slope of level ground.
  void tune(double weight, double softness) {
    weight_ = weight;
    softness_ = softness;
  }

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
  static constexpr double kSteep = 2;  // times the slope of level ground: part of an object

  Lattice lattice_;
  Buffer<T> stiffness_;
  double weight_ = 0;
  double softness_ = 0;
};

}  // namespace diffphase
