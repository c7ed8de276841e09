// The one nonlinear solver: preconditioned L-BFGS on a misfit plus a penalty on curvature.
//
// The penalty's weight follows MacKay's evidence rule, noise variance x resolved unknowns /
// roughness, with the residual standing in for the noise. A large early residual keeps the weight
// high, so low spatial frequencies are fitted first. It then falls to the level that the noise
// warrants, which is zero on exact data, and further iterations change nothing.
#pragma once

#include "core/base/conjugate_gradients.hpp"
#include "core/fit/flatness.hpp"
#include "core/fit/misfit.hpp"
#include "core/fit/regulariser.hpp"

namespace diffphase {

struct Schedule {
  Smoothing first{};     // the weights to start from
  Smoothing ceiling{};   // their upper limit; all zero keeps them fixed
  bool warm = false;     // start lower if the first guess already warrants it
  double shrink = 0.03;  // the most that they fall at once,
  double gate = 1;       // which they may when a step promises less than this share of the total
  // Positive where the data leave the result open: the noise that the penalties assume.
  double assumed_variance = 0;
};

template <class T>
class Minimiser {
 public:
  struct Outcome {
    size_t iterations = 0;
    bool converged = false;
    double squares = 0;   // of the residuals
    double variance = 0;  // of one residual
    Smoothing weights{};
  };

  Minimiser(const Regulariser<T>& regulariser, typename Regulariser<T>::Workspace& work)
      : regulariser_(regulariser), work_(work), size_(regulariser.size()) {
    for (auto* vector : {&gradient_, &trial_gradient_, &direction_, &trial_}) vector->resize(size_);
    for (Pair& pair : pairs_) pair = {Buffer<T>(size_), Buffer<T>(size_)};
  }

  // `flatness`, a further penalty, may be null.
  Outcome run(Misfit<T>& misfit, T* x, const Schedule& schedule, Flatness<T>* flatness, Stop stop,
              size_t threads) {
    flatness_ = flatness;
    threads_ = threads;
    stored_ = 0;
    weights_ = schedule.first;
    const auto scales = misfit.scales();
    // With fewer pixels than unknowns a perfect fit is not yet the flattest one.
    const bool open = schedule.assumed_variance > 0;
    const double enough =
        (open ? 0 : stop.tolerance * stop.tolerance * scales.signal) + scales.rounding;
    value_ = misfit.evaluate(x, gradient_.data());
    Evidence evidence = weigh(x, schedule, scales.samples);
    for (size_t block = 0; schedule.warm && block < 2; ++block) {
      weights_[block] = std::min(weights_[block], evidence.weights[block]);
    }
    penalty_ = add_penalties(x, gradient_.data());

    Outcome outcome;
    double usual_promise = value_ + penalty_;
    for (size_t quiet = 0;
         outcome.iterations < stop.iterations && 2 * value_ > enough && quiet < 3;) {
      ++outcome.iterations;
      const double promise = choose_direction();
      const bool had_memory = stored_ > 0;
      const double moved = promise > 0 ? line_search(misfit, x, promise) : 0;
      if (moved == 0) stored_ = 0;
      if (moved == 0 && had_memory) continue;

      evidence = weigh(x, schedule, scales.samples);
      usual_promise += 0.3 * (promise - usual_promise);
      // Done when a step is small beside the result, or beside what the noise leaves uncertain.
      // What only the penalties decide moves in many small steps, so there their trend counts.
      const bool still =
          open ? moved == 0 || usual_promise < 10 * stop.tolerance * (value_ + penalty_)
               : moved <= stop.tolerance * std::sqrt(dot(x, x, size_, threads)) ||
                     promise < 1e-3 * evidence.resolved * evidence.variance;
      quiet = still && evidence.settled ? quiet + 1 : 0;
      outcome.converged = quiet == 3;
      if (!evidence.settled && (still || promise < schedule.gate * (value_ + penalty_))) {
        reweigh(x, evidence.weights, schedule.shrink);
      }
    }
    outcome.converged = outcome.converged || 2 * value_ <= enough;
    outcome.squares = 2 * value_;
    outcome.variance = evidence.variance;
    outcome.weights = weights_;
    return outcome;
  }

 private:
  static constexpr size_t kMemory = 6;

  struct Pair {
    Buffer<T> step, change;  // of the unknowns, and of the gradient
    double overlap = 0;
    double share = 0;
  };

  struct Evidence {
    Smoothing weights;
    double resolved = 0;
    double variance = 0;
    bool settled = true;
  };

  Pair& recent(size_t age) { return pairs_[(newest_ + kMemory - age) % kMemory]; }
  double inner(const Buffer<T>& a, const Buffer<T>& b) const {
    return dot(a.data(), b.data(), size_, threads_);
  }

  double add_penalties(const T* x, T* gradient) {
    return regulariser_.add_penalties(x, weights_, gradient, work_) / 2 +
           (flatness_ != nullptr ? flatness_->add(x, gradient, threads_) : 0);
  }

  void precondition(const T* in, T* out) {
    const double tension = flatness_ != nullptr ? flatness_->curvature() : 0;
    regulariser_.precondition(in, out, weights_, tension, work_, threads_);
  }

  Evidence weigh(const T* x, const Schedule& schedule, double samples) {
    Evidence evidence{weights_};
    Smoothing resolved{};
    for (size_t block = 0; block < regulariser_.blocks(); ++block) {
      resolved[block] = regulariser_.resolved(block, weights_[block], threads_);
      evidence.resolved += resolved[block];
    }
    const double spare_samples = std::max(samples - evidence.resolved, 0.1 * samples);
    // The residual of an open fit jumps from step to step, and the weights must not follow it.
    evidence.variance = std::max(2 * value_ / spare_samples, 0.01 * schedule.assumed_variance);
    for (size_t block = 0; block < regulariser_.blocks() && schedule.ceiling[block] > 0; ++block) {
      const double roughness =
          regulariser_.add_penalty(x + block * regulariser_.pixels(), 0, nullptr, work_);
      const double support = evidence.variance * resolved[block];
      const double ceiling = schedule.ceiling[block];
      const double wanted = support < ceiling * roughness ? support / roughness : ceiling;
      evidence.weights[block] = wanted;
      evidence.settled =
          evidence.settled && wanted < 1.3 * weights_[block] && weights_[block] < 1.3 * wanted;
    }
    return evidence;
  }

  // The penalty is quadratic, so the gradient and the memory carry over to new weights exactly.
  void reweigh(const T* x, const Smoothing& wanted, double shrink) {
    Smoothing change{};
    for (size_t block = 0; block < 2; ++block) {
      const double now = weights_[block];
      weights_[block] = std::clamp(wanted[block], shrink * now, now / shrink);
      change[block] = weights_[block] - now;
    }
    penalty_ += regulariser_.add_penalties(x, change, gradient_.data(), work_) / 2;
    for (size_t age = 0; age < stored_; ++age) {
      Pair& pair = recent(age);
      pair.overlap +=
          regulariser_.add_penalties(pair.step.data(), change, pair.change.data(), work_);
      if (!(pair.overlap > 0)) stored_ = age;
    }
  }

  // The two-loop recursion. The step is minus `direction_`; returns the slope along it.
  double choose_direction() {
    T* direction = direction_.data();
    std::copy(gradient_.begin(), gradient_.end(), direction);
    for (size_t age = 0; age < stored_; ++age) {
      Pair& pair = recent(age);
      pair.share = inner(pair.step, direction_) / pair.overlap;
      add_scaled(direction, -pair.share, pair.change.data(), size_, threads_);
    }
    precondition(direction, direction);
    if (stored_ > 0) {
      precondition(recent(0).change.data(), trial_.data());
      const T scale = static_cast<T>(recent(0).overlap / inner(recent(0).change, trial_));
      for_each(size_, threads_, [=](size_t i) { direction[i] *= scale; });
    }
    for (size_t age = stored_; age-- > 0;) {
      const Pair& pair = recent(age);
      const double back = inner(pair.change, direction_) / pair.overlap;
      add_scaled(direction, pair.share - back, pair.step.data(), size_, threads_);
    }
    return inner(gradient_, direction_);
  }

  // Moves x downhill and returns how far, or 0 if rounding hides any descent.
  double line_search(Misfit<T>& misfit, T* x, double promise) {
    const double norm = std::sqrt(inner(direction_, direction_));
    // The full model repeats every 2 pi: a step beyond 1 rad rms would be a guess.
    double length = misfit.quadratic() ? 1 : std::min(1.0, std::sqrt(regulariser_.area()) / norm);
    for (size_t attempt = 0; attempt < 8; ++attempt) {
      std::copy_n(x, size_, trial_.data());
      add_scaled(trial_.data(), -length, direction_.data(), size_, threads_);
      const double value = misfit.evaluate(trial_.data(), trial_gradient_.data());
      const double penalty = add_penalties(trial_.data(), trial_gradient_.data());
      const double gain = value_ + penalty_ - value - penalty;
      if (misfit.quadratic()) return exact_step(x, promise, value + penalty) * norm;
      if (gain >= 1e-4 * length * promise) {
        value_ = value;
        penalty_ = penalty;
        accept(x, length, 1);
        return length * norm;
      }
      const double parabola = 0.5 * length * promise / (length * promise - gain);
      length *= parabola > 0.1 ? std::min(parabola, 0.5) : 0.1;
    }
    return 0;
  }

  // On a quadratic one trial gives the exact minimum, and L-BFGS becomes conjugate gradients.
  double exact_step(T* x, double promise, double trial_total) {
    const double curvature = promise - inner(trial_gradient_, direction_);
    if (!(curvature > 0)) return 0;
    const double length = promise / curvature;
    accept(x, length, length);
    penalty_ = 0;
    for (size_t block = 0; block < regulariser_.blocks(); ++block) {
      penalty_ += weights_[block] *
                  regulariser_.add_penalty(x + block * regulariser_.pixels(), 0, nullptr, work_) /
                  2;
    }
    value_ = std::max(trial_total - curvature * (1 - length) * (1 - length) / 2 - penalty_, 0.0);
    return length;
  }

  void accept(T* x, double length, double gradient_share) {
    newest_ = (newest_ + 1) % kMemory;
    Pair& pair = recent(0);
    for_each(
        size_, threads_,
        [=, step = pair.step.data(), change = pair.change.data(), direction = direction_.data(),
         gradient = gradient_.data(), trial = trial_gradient_.data(),
         along = static_cast<T>(-length), share = static_cast<T>(gradient_share)](size_t i) {
          step[i] = along * direction[i];
          change[i] = share * (trial[i] - gradient[i]);
          x[i] += step[i];
          gradient[i] += change[i];
        });
    pair.overlap = inner(pair.step, pair.change);
    if (pair.overlap > 0) {
      stored_ = std::min(stored_ + 1, kMemory);
    } else {
      newest_ = (newest_ + kMemory - 1) % kMemory;
      stored_ = std::min(stored_, kMemory - 1);
    }
  }

  const Regulariser<T>& regulariser_;
  typename Regulariser<T>::Workspace& work_;
  Flatness<T>* flatness_ = nullptr;
  size_t size_;
  size_t threads_ = 1;
  Buffer<T> gradient_, trial_gradient_, direction_, trial_;
  std::array<Pair, kMemory> pairs_;
  size_t newest_ = 0;
  size_t stored_ = 0;
  Smoothing weights_{};
  double value_ = 0;
  double penalty_ = 0;
};

}  // namespace diffphase
