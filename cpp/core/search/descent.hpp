// The bookkeeping of a strategy that runs the minimiser: its budget, its best fit, its report.
#pragma once

#include "core/lattice/lattice.hpp"
#include "core/search/strategy.hpp"

namespace diffphase {

template <class T>
class Descent : public Strategy<T> {
 public:
  explicit Descent(const Problem<T>& problem);
  FitReport run(Misfit<T>& misfit, T* x, bool warm, size_t threads) final;

 protected:
  // Leaves its result in `x_` and `best_`.
  virtual void search(const Schedule& first);

  Outcome descend(const Schedule& schedule, size_t limit);
  // Goes on from `best_` if the unknowns or the loss were changed, or it had not converged.
  void complete(bool changed);
  // Frees the pistons of the pupil's islands, if the frame shows them.
  void look_for_steps();
  // The squared residual that neighbours share. Noise correlates a little too, which is ignored.
  [[nodiscard]] double pattern() const;
  [[nodiscard]] Lattice lattice() const;

  Problem<T> problem_;
  Buffer<T> spare_;
  Misfit<T>* misfit_ = nullptr;
  T* x_ = nullptr;
  size_t threads_ = 1;
  size_t left_ = 0;  // iterations
  Outcome best_;
  double least_pattern_ = 0;  // of the squared residual
  double ambiguity_ = 0;

 private:
  Minimiser<T> minimiser_;
};

}  // namespace diffphase
