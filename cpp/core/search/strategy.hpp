// How one solve goes about its fit. Each strategy has its own file.
#pragma once

#include "core/fit/minimiser.hpp"
#include "core/fit/misfit.hpp"
#include "core/fit/smoothness.hpp"

namespace diffphase {

struct FitReport {
  size_t iterations = 0;
  bool converged = true;
  double residual = 0;     // rms, over that of the signal
  double unexplained = 0;  // the same, without the part that looks like noise
  double flux = 0;
  double ambiguity = 0;  // the rms distance to other minima that fit about as well
  double smoothing = 0;  // the weight of the phase's prior
};

// What every solve of one planned fit shares. The phase is the first block.
template <class T>
struct Problem {
  const Model<T>& model;
  const Unknowns<T>& unknowns;
  const SmoothnessPrior<T>& phase;
  const T* lit;  // 1 where the phase meets light, else 0
  Stop stop;
};

// Subtracts from the phase its mean over the pixels that are lit.
template <class T>
void remove_piston(T* x, const Problem<T>& problem, size_t threads) {
  const size_t size = problem.phase.size();
  const double mean = dot(x, problem.lit, size, threads) / total_of(problem.lit, size, threads);
  add_scaled(x, -mean, problem.phase.domain(), size, threads);
}

// An instance serves one thread at a time, and keeps its work space from solve to solve.
template <class T>
class Strategy {
 public:
  virtual ~Strategy() = default;
  // `misfit` holds the frames. `x` is the first guess, which is all zero unless `warm`.
  virtual FitReport run(Misfit<T>& misfit, T* x, bool warm, size_t threads) = 0;
};

// A few conjugate-gradient steps on the linearised misfit, for real time.
template <class T>
std::unique_ptr<Strategy<T>> make_fixed_steps(const Problem<T>& problem);
// One descent from the first guess.
template <class T>
std::unique_ptr<Strategy<T>> make_descent(const Problem<T>& problem);
// A sensor's: it escapes from the false minima of large phases.
template <class T>
std::unique_ptr<Strategy<T>> make_sensor_search(const Problem<T>& problem);

}  // namespace diffphase
