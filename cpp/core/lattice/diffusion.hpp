// The operator -div(I grad p) on the lit pixels of an image, to fourth order.
//
// With D the differences across pixel faces and a the square root of each face's conductance, it
// is D' a K a D, so symmetric and not negative. K = 1 + (second differences between open faces)/12
// removes the leading error of D. A face beside a dark pixel is closed: no flux crosses it.
#pragma once

#include <cmath>
#include <cstdint>

#include "core/base/workspace_pool.hpp"
#include "core/lattice/lattice.hpp"

namespace diffphase {

template <class T>
class Diffusion {
 public:
  explicit Diffusion(const Lattice& lattice)
      : lattice_(lattice),
        down_(lattice.size()),
        across_(lattice.size()),
        lines_([width = lattice.columns + 3] { return Buffer<T>(7 * width); }) {
    lines_.reserve();
  }

  [[nodiscard]] const Lattice& lattice() const { return lattice_; }
  // The square roots of the conductances of the faces below and to the right of each pixel.
  [[nodiscard]] const T* down() const { return down_.data(); }
  [[nodiscard]] const T* across() const { return across_.data(); }

  // Declares that p continues as its mirror image, which keeps the fourth order at the edges.
  void set_mirrored(bool mirrored) { edge_bend_ = mirrored && !lattice_.periodic ? T{1} / 12 : 0; }

  // Pixels where `intensity` is zero are dark.
  void set_intensity(const T* intensity, size_t threads) {
    const size_t n = lattice_.columns;
    const Lattice& grid = lattice_;
    const T wrap = grid.periodic ? 1 : 0;
    for_parts(grid.rows, n, threads, [&](size_t begin, size_t end) {
      const auto lines = lines_.lease();
      for (size_t row = begin; row < end; ++row) {
        const T* here = intensity + row * n;
        const T* before = intensity + grid.above(row) * n;
        const T* next = intensity + grid.below(row) * n;
        const T* after = intensity + grid.below(grid.below(row)) * n;
        const T open = row + 1 < grid.rows ? 1 : wrap;
        const T wide = row > 0 && row + 2 < grid.rows ? 1 : wrap;
        simd_for(0, n,
                 [=, out = &down_[row * n], weight = static_cast<T>(grid.row_weight)](size_t i) {
                   out[i] = face(wide * before[i], here[i], open * next[i], after[i], weight);
                 });
        T* padded = lines->data();
        std::copy_n(here, n, padded + 1);
        padded[0] = wrap * here[n - 1];
        padded[n + 1] = wrap * here[0];
        padded[n + 2] = wrap * here[grid.right(0)];
        simd_for(
            0, n,
            [=, out = &across_[row * n], weight = static_cast<T>(grid.column_weight)](size_t i) {
              out[i] = face(padded[i], padded[i + 1], padded[i + 2], padded[i + 3], weight);
            });
      }
    });
  }

  // out = -div(I grad p); returns p.out. `out` must not be `p`.
  double apply(const T* p, T* out, size_t threads) const {
    const auto difference = [=](size_t from, size_t to) { return p[to] - p[from]; };
    return divergence(difference, difference, out, p, threads);
  }

  // out = -div(I g), for g given as down(pixel, neighbour) and across(pixel, neighbour): the
  // change from one to the other. Returns probe.out if there is a probe.
  template <class Down, class Across>
  double divergence(const Down& down, const Across& across, T* out, const T* probe,
                    size_t threads) const {
    const size_t n = lattice_.columns;
    return sum_parts(lattice_.rows, n, threads, [&](size_t begin, size_t end) {
      const auto lines = lines_.lease();
      T* const memory = lines->data();
      std::array<T*, 3> slopes{memory, memory + n, memory + 2 * n};
      std::array<T*, 2> fluxes{memory + 3 * n, memory + 4 * n};
      T* const side_slope = memory + 5 * n;
      T* const side_flux = memory + 6 * n;
      const auto push_slope = [&](size_t row) {
        std::rotate(slopes.begin(), slopes.begin() + 1, slopes.end());
        simd_for(
            0, n,
            [=, u = slopes[2], a = &down_[row * n], from = row * n,
             to = lattice_.below(row) * n](size_t i) { u[i] = a[i] * down(from + i, to + i); });
      };
      const auto push_flux = [&](size_t row) {
        push_slope(lattice_.below(row));
        std::swap(fluxes[0], fluxes[1]);
        simd_for(0, n,
                 [f = fluxes[1], u0 = slopes[0], u1 = slopes[1], u2 = slopes[2],
                  a0 = &down_[lattice_.above(row) * n], a1 = &down_[row * n],
                  a2 = &down_[lattice_.below(row) * n]](size_t i) {
                   f[i] = flux(a0[i], a1[i], a2[i], u0[i], u1[i], u2[i]);
                 });
        if (row != 0 && row + 2 != lattice_.rows) return;
        simd_for(0, n,
                 [f = fluxes[1], u = slopes[1], a = &down_[row * n], bend = edge_bend_](size_t i) {
                   f[i] += bend * a[i] * u[i];
                 });
      };
      push_slope(lattice_.above(lattice_.above(begin)));
      push_slope(lattice_.above(begin));
      push_flux(lattice_.above(begin));
      double total = 0;
      for (size_t row = begin; row < end; ++row) {
        push_flux(row);
        const size_t first = row * n;
        const T* a = &across_[first];
        for_neighbours(lattice_, [=](size_t i, size_t /*left*/, size_t right) {
          side_slope[i] = a[i] * across(first + i, first + right);
        });
        for_neighbours(lattice_, [=](size_t i, size_t left, size_t right) {
          side_flux[i] =
              flux(a[left], a[i], a[right], side_slope[left], side_slope[i], side_slope[right]);
        });
        for (const size_t i : {size_t{0}, lattice_.left(n - 1)})
          side_flux[i] += edge_bend_ * a[i] * side_slope[i];
        for_neighbours(lattice_, [=, top = fluxes[0], bottom = fluxes[1]](size_t i, size_t left,
                                                                          size_t /*right*/) {
          out[first + i] = (top[i] - bottom[i]) + (side_flux[left] - side_flux[i]);
        });
        if (probe != nullptr) {
          total += simd_sum(first, first + n, [=](size_t i) { return probe[i] * out[i]; });
        }
      }
      return total;
    });
  }

 private:
  // The face between `near` and `far`: cubic interpolation, less the term that K adds where the
  // intensity varies, kept close to the plain mean so that edges and noise cannot close it.
  static T face(T before, T near, T far, T after, T weight) {
    const T mean = (near + far) / 2;
    const T step = far - near;
    const T cubic = mean + (2 * mean - before - after) / 16 - step * step / (48 * mean);
    const T bounded = std::min(std::max(cubic, mean * T{0.75}), mean * T{1.25});
    const T value = std::min(before, after) > 0 ? bounded : mean;
    return std::sqrt(std::min(near, far) > 0 ? weight * value : T{0});
  }

  static T flux(T a_before, T a, T a_after, T u_before, T u, T u_after) {
    const T bend = (a_before > 0 ? u - u_before : T{0}) + (a_after > 0 ? u - u_after : T{0});
    return a * (u + bend * (T{1} / 12));
  }

  Lattice lattice_;
  T edge_bend_ = 0;
  Buffer<T> down_;
  Buffer<T> across_;
  WorkspacePool<Buffer<T>> lines_;
};

}  // namespace diffphase
