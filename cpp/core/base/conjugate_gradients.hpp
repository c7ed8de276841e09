// The one conjugate-gradient loop (Hestenes and Stiefel, J. Res. NBS 49, 409, 1952).
#pragma once

#include <cmath>
#include <limits>

#include "core/base/loops.hpp"

namespace diffphase {

struct Stop {
  size_t iterations = 0;
  double tolerance = 0;
};

struct Report {
  size_t iterations = 0;
  double residual = 0;  // relative to where the solver started
  bool converged = true;
};

template <class T>
class ConjugateGradients {
 public:
  explicit ConjugateGradients(size_t size) : size_(size), direction_(size), product_(size) {}

  // Improves `x`, given `residual` = b - A x, which it keeps up to date but for the last step.
  // The system, symmetric and not negative, provides
  //   double precondition(r, z)  z = M r; returns r.z
  //   double curvature(p, q)     returns p.A p, and may already write q = A p
  //   void finish_product(p, q)  completes q; the last of a fixed number of steps needs no q
  //   bool is_noise(gained, r.z) whether what is left to gain is only noise
  // Residuals are measured in the norm of M.
  template <class System>
  Report solve(System& system, T* x, T* residual, Stop stop, size_t threads) {
    T* direction = direction_.data();
    T* product = product_.data();
    double energy = system.precondition(residual, direction);
    const double reference = energy;
    double gained = 0;
    // Past the level of rounding, further steps would drift away again.
    const double enough = std::max<double>(stop.tolerance, 8 * std::numeric_limits<T>::epsilon());
    Report report{0, reference == 0 ? 0.0 : 1.0, false};
    while (report.iterations < stop.iterations && report.residual > enough && !report.converged) {
      check_interrupt();
      const double curvature = system.curvature(direction, product);
      if (!(curvature > 0 && energy > 0)) break;  // Only rounding is left.
      const T step = static_cast<T>(energy / curvature);
      if (++report.iterations == stop.iterations && stop.tolerance == 0) {
        add_scaled(x, step, direction, size_, threads);
        break;
      }
      system.finish_product(direction, product);
      add_scaled(residual, -step, product, size_, threads);
      const double next = system.precondition(residual, product);
      for_each(size_, threads, [=, keep = static_cast<T>(next / energy)](size_t i) {
        x[i] += step * direction[i];
        direction[i] = product[i] + keep * direction[i];
      });
      gained += step * energy;
      energy = next;
      report.residual = std::sqrt(std::abs(energy) / reference);
      report.converged = system.is_noise(gained, energy);
    }
    report.converged = report.converged || report.residual <= enough;
    return report;
  }

 private:
  size_t size_;
  Buffer<T> direction_;
  Buffer<T> product_;
};

}  // namespace diffphase
