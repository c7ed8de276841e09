// The prior that objects stand on a flat background, as a penalty on a periodic phase p:
//
//     1/2 sum of [ (p > 0 ? above : below) p^2 + slope |grad p|^2 ]
//
// Long periods, and a phase with no curvature inside the frame, hardly show in defocused images.
// The three weights are images, which the caller makes large where it finds the background.
#pragma once

#include "core/base/loops.hpp"
#include "core/lattice/lattice.hpp"

namespace diffphase {

// Returns the penalty and adds its gradient. `weights` holds above, below and slope.
inline double add_background_prior(const Lattice& lattice, const float* weights, const float* phase,
                                   float* gradient, size_t threads) {
  const size_t n = lattice.columns;
  const size_t size = lattice.size();
  return sum_parts(lattice.rows, n, threads, [&](size_t begin, size_t end) {
    Buffer<float> forces(n);
    double total = 0;
    for (size_t row = begin; row < end; ++row) {
      const size_t up = lattice.above(row) * n;
      const float* here = phase + row * n;
      for_neighbours(
          lattice, [here, out = forces.data(), over = phase + up,
                    under = phase + lattice.below(row) * n, above = weights + row * n,
                    below = weights + size + row * n, slope = weights + 2 * size + row * n,
                    upper = weights + 2 * size + up](size_t i, size_t left, size_t right) {
            out[i] = above[i] * std::max(here[i], 0.0F) + below[i] * std::min(here[i], 0.0F) +
                     slope[i] * (2 * here[i] - under[i] - here[right]) +
                     upper[i] * (here[i] - over[i]) + slope[left] * (here[i] - here[left]);
          });
      simd_for(0, n,
               [force = forces.data(), out = gradient + row * n](size_t i) { out[i] += force[i]; });
      // The penalty is of the second degree, so it is half the phase times its gradient.
      total += simd_sum(0, n, [here, force = forces.data()](size_t i) {
        return static_cast<double>(here[i]) * force[i];
      });
    }
    return total / 2;
  });
}

}  // namespace diffphase
