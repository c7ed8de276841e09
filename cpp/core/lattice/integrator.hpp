// Two uses of the diffusion solver on a bounded domain. Pixels of zero `intensity` are dark.
#pragma once

#include "core/lattice/diffusion_solver.hpp"

namespace diffphase {

class Integrator {
 public:
  Integrator(const Lattice& lattice, const double* intensity, bool pin_rim, size_t threads);

  // The phase whose changes to the pixel below and to the right fit best, weighted by intensity.
  Report fit_steps(const double* down, const double* across, double* phase, Stop stop);

  // Solves -div(I grad p) = source, with p given on the rim.
  Report fill(const double* source, const double* rim_values, double* phase, Stop stop);

 private:
  DiffusionSolver<double> solver_;
  Buffer<double> source_;
  size_t threads_;
};

}  // namespace diffphase
