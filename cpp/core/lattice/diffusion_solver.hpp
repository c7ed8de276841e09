// Solves -div(I grad p) = source on the lit pixels, by conjugate gradients and multigrid.
#pragma once

#include "core/base/conjugate_gradients.hpp"
#include "core/lattice/multigrid.hpp"
#include "core/lattice/regions.hpp"

namespace diffphase {

template <class T>
class DiffusionSolver {
 public:
  [[gnu::noinline]] explicit DiffusionSolver(const Lattice& lattice)
      : diffusion_(lattice), multigrid_(lattice), iteration_(lattice.size()) {}

  [[nodiscard]] const Diffusion<T>& diffusion() const { return diffusion_; }
  [[nodiscard]] Regions& regions() { return regions_; }

  // With `pin_rim`, lit pixels at the image's edge or beside a dark one keep given values.
  void set_domain(const std::uint8_t* lit, bool pin_rim) {
    const Lattice& grid = diffusion_.lattice();
    regions_.find(grid, lit, 1);
    diffusion_.set_mirrored(!pin_rim);
    free_.assign(pin_rim ? grid.size() : 0, 0);
    const size_t n = grid.columns;
    for (size_t row = 1; pin_rim && row + 1 < grid.rows; ++row) {
      for (size_t i = row * n + 1; i + 1 < (row + 1) * n; ++i) {
        free_[i] =
            static_cast<T>(std::min({lit[i], lit[i - 1], lit[i + 1], lit[i - n], lit[i + n]}));
      }
    }
  }

  // `intensity` is of order 1, positive on lit pixels and zero on the others.
  [[gnu::noinline]] void set_intensity(const T* intensity, size_t threads) {
    diffusion_.set_intensity(intensity, threads);
    multigrid_.set_operator(diffusion_, free_.empty() ? nullptr : free_.data(), threads);
  }

  // Overwrites `source`. A pinned rim takes `rim_values` (null: zeros); otherwise each lit region
  // is balanced first, since no flux can leave it, and gets a mean of zero. Given the source's
  // `noise`, it stops once its own error is about a thirtieth of what that noise causes.
  [[gnu::noinline]] Report solve(T* source, const T* rim_values, T* solution, Stop stop,
                                 size_t threads, double noise = 0) {
    const size_t size = diffusion_.lattice().size();
    const T* free = free_.empty() ? nullptr : free_.data();
    if (free == nullptr) {
      regions_.balance(source, static_cast<const T*>(nullptr));
    } else {
      if (rim_values != nullptr) {
        const auto change = [=](size_t from, size_t to) {
          return (1 - free[to]) * rim_values[to] - (1 - free[from]) * rim_values[from];
        };
        diffusion_.divergence(change, change, solution, nullptr, threads);
        add_scaled(source, -1.0, solution, size, threads);
      }
      for_each(size, threads, [=](size_t i) { source[i] *= free[i]; });
    }
    std::fill_n(solution, size, T{0});
    const double norm = std::sqrt(dot(source, source, size, threads) / static_cast<double>(size));
    Report report;
    if (norm > 0) {
      System system{*this, free, static_cast<T>(1 / norm),
                    1e-3 * noise * noise * static_cast<double>(size), threads};
      report = iteration_.solve(system, solution, source, stop, threads);
    }
    if (free == nullptr) {
      regions_.balance(solution, static_cast<const T*>(nullptr));
    } else if (rim_values != nullptr) {
      for_each(size, threads, [=](size_t i) { solution[i] += (1 - free[i]) * rim_values[i]; });
    }
    return report;
  }

 private:
  struct System {
    DiffusionSolver& solver;
    const T* free;
    T scale;
    double noise_energy;
    size_t threads;

    double precondition(const T* residual, T* correction) {
      return solver.multigrid_.apply(residual, correction, scale, threads);
    }
    double curvature(const T* direction, T* product) {
      return solver.diffusion_.apply(direction, product, threads);
    }
    [[nodiscard]] bool is_noise(double /*gained*/, double left) const {
      return left < noise_energy;
    }
    void finish_product(const T* /*direction*/, T* product) {
      if (free == nullptr) return;
      for_each(solver.free_.size(), threads, [=, mask = free](size_t i) { product[i] *= mask[i]; });
    }
  };

  Diffusion<T> diffusion_;
  Multigrid multigrid_;
  Regions regions_;
  ConjugateGradients<T> iteration_;
  Buffer<T> free_;
};

extern template class DiffusionSolver<float>;
extern template class DiffusionSolver<double>;

}  // namespace diffphase
