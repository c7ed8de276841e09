// Two uses of the diffusion solver on a bounded domain. Pixels of zero `intensity` are dark.
#pragma once

#include "core/lattice/diffusion_solver.hpp"

namespace diffphase {

class Integrator {
 public:
  Integrator(const Lattice& lattice, const double* intensity, bool pin_rim, size_t threads)
      : solver_(lattice), source_(lattice.size()), threads_(threads) {
    Buffer<std::uint8_t> lit(lattice.size());
    std::transform(intensity, intensity + lit.size(), lit.begin(),
                   [](double value) { return value > 0; });
    solver_.set_domain(lit.data(), pin_rim);
    solver_.set_intensity(intensity, threads);
  }

  // The phase whose changes to the pixel below and to the right fit best, weighted by intensity.
  Report fit_steps(const double* down, const double* across, double* phase, Stop stop) {
    solver_.diffusion().divergence([=](size_t from, size_t /*to*/) { return down[from]; },
                                   [=](size_t from, size_t /*to*/) { return across[from]; },
                                   source_.data(), nullptr, threads_);
    return solver_.solve(source_.data(), nullptr, phase, stop, threads_);
  }

  // Solves -div(I grad p) = source, with p given on the rim.
  Report fill(const double* source, const double* rim_values, double* phase, Stop stop) {
    std::copy_n(source, source_.size(), source_.begin());
    return solver_.solve(source_.data(), rim_values, phase, stop, threads_);
  }

 private:
  DiffusionSolver<double> solver_;
  Buffer<double> source_;
  size_t threads_;
};

}  // namespace diffphase
