// The one nonlinear solver: preconditioned L-BFGS (Liu and Nocedal, Math. Program. 45, 503, 1989)
// on an objective plus its blocks' penalties.
//
// A penalty's weight follows the evidence (MacKay, Neural Computation 4, 415, 1992): noise variance
// x resolved unknowns / roughness, with the residual standing in for the noise. A large early
// residual keeps the weight high, so low spatial frequencies are fitted first. It then falls to the
// level that the noise warrants, which is zero on exact data, and further iterations change
// nothing.
#pragma once

#include "core/base/conjugate_gradients.hpp"
#include "core/fit/objective.hpp"
#include "core/fit/unknowns.hpp"

namespace diffphase {

struct Schedule {
  Strengths first{};     // to start from
  bool warm = false;     // start lower if the first guess already warrants it
  double shrink = 0.03;  // the most that the weights fall at once,
  double gate = 1;  // which they may when a step's decrement is less than this share of the total
  // A step is not worth taking if it gains less than this share of what fitting the noise gains.
  double negligible = 1e-3;
};

struct Outcome {
  size_t iterations = 0;
  bool converged = false;
  double squares = 0;   // of the residuals
  double total = 0;     // the same with the penalties
  double variance = 0;  // of one residual
  Strengths strengths{};
};

template <class T>
class Minimiser {
 public:
  // It borrows `unknowns`, and remembers `memory` steps.
  explicit Minimiser(const Unknowns<T>& unknowns, size_t memory = 6);

  Outcome run(Objective<T>& objective, T* x, const Schedule& schedule, Stop stop, size_t threads);

 private:
  struct Pair {
    Buffer<T> step, change;  // of the unknowns, and of the gradient
    double overlap = 0;
    double share = 0;
  };

  struct Evidence {
    Strengths strengths;
    double resolved = 0;
    double variance = 0;
    bool settled = true;
  };

  Pair& recent(size_t age) { return pairs_[(newest_ + pairs_.size() - age) % pairs_.size()]; }
  [[nodiscard]] double inner(const Buffer<T>& a, const Buffer<T>& b) const;
  [[nodiscard]] double total() const { return cost_.misfit + cost_.penalty; }
  Evidence weigh(const T* x, double samples) const;
  void reweigh(const T* x, const Strengths& wanted, double shrink);
  double choose_direction();
  double line_search(Objective<T>& objective, T* x, double decrement);
  double exact_step(T* x, double decrement, double trial_total);
  void accept(T* x, double length, double gradient_share);

  const Unknowns<T>& unknowns_;
  size_t size_;
  size_t threads_ = 1;
  Buffer<T> gradient_, trial_gradient_, direction_, trial_;
  std::vector<Pair> pairs_;
  size_t newest_ = 0;
  size_t stored_ = 0;
  Strengths strengths_{};
  Cost cost_;  // its penalty includes the blocks'
};

}  // namespace diffphase
