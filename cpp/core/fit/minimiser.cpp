#include "core/fit/minimiser.hpp"

namespace diffphase {

template <class T>
Minimiser<T>::Minimiser(const Unknowns<T>& unknowns, size_t memory)
    : unknowns_(unknowns), size_(unknowns.size()), pairs_(memory) {
  require(memory > 0, "the minimiser needs a memory");
  for (auto* vector : {&gradient_, &trial_gradient_, &direction_, &trial_}) vector->resize(size_);
  for (Pair& pair : pairs_) pair = {Buffer<T>(size_), Buffer<T>(size_)};
}

template <class T>
Outcome Minimiser<T>::run(Objective<T>& objective, T* x, const Schedule& schedule, Stop stop,
                          size_t threads) {
  threads_ = threads;
  stored_ = 0;
  strengths_ = schedule.first;
  const Scales scales = objective.scales();
  const double enough = stop.tolerance * stop.tolerance * scales.signal + scales.rounding;
  cost_ = objective.evaluate(x, gradient_.data());
  Evidence evidence = weigh(x, scales.samples);
  for (size_t block = 0; schedule.warm && block < kMostBlocks; ++block) {
    strengths_[block].weight = std::min(strengths_[block].weight, evidence.strengths[block].weight);
  }
  cost_.penalty += unknowns_.add_penalties(x, strengths_, gradient_.data()) / 2;

  Outcome outcome;
  for (size_t small_steps = 0;
       outcome.iterations < stop.iterations && 2 * cost_.misfit > enough && small_steps < 3;) {
    ++outcome.iterations;
    const double decrement = choose_direction();
    const bool had_memory = stored_ > 0;
    const double moved = decrement > 0 ? line_search(objective, x, decrement) : 0;
    if (moved == 0) stored_ = 0;
    if (moved == 0 && had_memory) continue;

    evidence = weigh(x, scales.samples);
    // Done when a step is small beside the result, or beside what the noise leaves uncertain.
    const bool still = moved <= stop.tolerance * std::sqrt(dot(x, x, size_, threads)) ||
                       decrement < schedule.negligible * evidence.resolved * evidence.variance;
    small_steps = still && evidence.settled ? small_steps + 1 : 0;
    outcome.converged = small_steps == 3;
    if (!evidence.settled && (still || decrement < schedule.gate * total())) {
      reweigh(x, evidence.strengths, schedule.shrink);
    }
  }
  outcome.squares = 2 * cost_.misfit;
  outcome.total = 2 * total();
  outcome.converged = outcome.converged || outcome.squares <= enough;
  outcome.variance = evidence.variance;
  outcome.strengths = strengths_;
  return outcome;
}

template <class T>
double Minimiser<T>::inner(const Buffer<T>& a, const Buffer<T>& b) const {
  return dot(a.data(), b.data(), size_, threads_);
}

template <class T>
auto Minimiser<T>::weigh(const T* x, double samples) const -> Evidence {
  const std::vector<Block<T>>& blocks = unknowns_.blocks();
  Evidence evidence{strengths_};
  std::array<double, kMostBlocks> resolved{};
  for (size_t b = 0; b < blocks.size(); ++b) {
    resolved[b] = static_cast<double>(blocks[b].copies) *
                  blocks[b].prior->resolved(strengths_[b].weight, threads_);
    evidence.resolved += resolved[b];
  }
  const double spare_samples = std::max(samples - evidence.resolved, 0.1 * samples);
  evidence.variance = 2 * cost_.misfit / spare_samples;
  for (size_t b = 0; b < blocks.size(); ++b) {
    const double max_weight = blocks[b].max_weight;
    if (max_weight <= 0) continue;
    const double roughness = unknowns_.roughness(x, b, strengths_[b]);
    const double support = evidence.variance * resolved[b];
    const double wanted = support < max_weight * roughness ? support / roughness : max_weight;
    const double now = strengths_[b].weight;
    evidence.strengths[b].weight = wanted;
    evidence.settled = evidence.settled && wanted < 1.3 * now && now < 1.3 * wanted;
  }
  return evidence;
}

// The penalties are quadratic, so the gradient and the memory carry over to new weights exactly.
template <class T>
void Minimiser<T>::reweigh(const T* x, const Strengths& wanted, double shrink) {
  Strengths change = strengths_;
  for (size_t block = 0; block < kMostBlocks; ++block) {
    const double now = strengths_[block].weight;
    strengths_[block].weight = std::clamp(wanted[block].weight, shrink * now, now / shrink);
    change[block].weight = strengths_[block].weight - now;
  }
  cost_.penalty += unknowns_.add_penalties(x, change, gradient_.data()) / 2;
  for (size_t age = 0; age < stored_; ++age) {
    Pair& pair = recent(age);
    pair.overlap += unknowns_.add_penalties(pair.step.data(), change, pair.change.data());
    if (!(pair.overlap > 0)) stored_ = age;
  }
}

// The two-loop recursion. The step is minus `direction_`; returns the slope along it.
template <class T>
double Minimiser<T>::choose_direction() {
  T* direction = direction_.data();
  std::copy(gradient_.begin(), gradient_.end(), direction);
  for (size_t age = 0; age < stored_; ++age) {
    Pair& pair = recent(age);
    pair.share = inner(pair.step, direction_) / pair.overlap;
    add_scaled(direction, -pair.share, pair.change.data(), size_, threads_);
  }
  unknowns_.precondition(direction, direction, strengths_, threads_);
  if (stored_ > 0) {
    unknowns_.precondition(recent(0).change.data(), trial_.data(), strengths_, threads_);
    set_scaled(direction, recent(0).overlap / inner(recent(0).change, trial_), direction, size_,
               threads_);
  }
  for (size_t age = stored_; age-- > 0;) {
    const Pair& pair = recent(age);
    const double back = inner(pair.change, direction_) / pair.overlap;
    add_scaled(direction, pair.share - back, pair.step.data(), size_, threads_);
  }
  return inner(gradient_, direction_);
}

// Moves x downhill and returns how far, or 0 if rounding hides any descent.
template <class T>
double Minimiser<T>::line_search(Objective<T>& objective, T* x, double decrement) {
  const double norm = std::sqrt(inner(direction_, direction_));
  double length = objective.quadratic() ? 1 : unknowns_.safe_length(direction_.data(), threads_);
  for (size_t attempt = 0; attempt < 8; ++attempt) {
    std::copy_n(x, size_, trial_.data());
    add_scaled(trial_.data(), -length, direction_.data(), size_, threads_);
    Cost cost = objective.evaluate(trial_.data(), trial_gradient_.data());
    cost.penalty += unknowns_.add_penalties(trial_.data(), strengths_, trial_gradient_.data()) / 2;
    if (objective.quadratic()) return exact_step(x, decrement, cost.misfit + cost.penalty) * norm;
    const double gain = total() - cost.misfit - cost.penalty;
    if (gain >= 1e-4 * length * decrement) {
      cost_ = cost;
      accept(x, length, 1);
      return length * norm;
    }
    const double parabola = 0.5 * length * decrement / (length * decrement - gain);
    length *= parabola > 0.1 ? std::min(parabola, 0.5) : 0.1;
  }
  return 0;
}

// On a quadratic one trial gives the exact minimum, and L-BFGS becomes conjugate gradients.
template <class T>
double Minimiser<T>::exact_step(T* x, double decrement, double trial_total) {
  const double curvature = decrement - inner(trial_gradient_, direction_);
  if (!(curvature > 0)) return 0;
  const double length = decrement / curvature;
  accept(x, length, length);
  cost_.penalty = 0;
  for (size_t b = 0; b < unknowns_.blocks().size(); ++b) {
    cost_.penalty += strengths_[b].weight * unknowns_.roughness(x, b, strengths_[b]) / 2;
  }
  cost_.misfit =
      std::max(trial_total - curvature * (1 - length) * (1 - length) / 2 - cost_.penalty, 0.0);
  return length;
}

template <class T>
void Minimiser<T>::accept(T* x, double length, double gradient_share) {
  const size_t memory = pairs_.size();
  newest_ = (newest_ + 1) % memory;
  Pair& pair = recent(0);
  for_each(size_, threads_,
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
    stored_ = std::min(stored_ + 1, memory);
  } else {
    newest_ = (newest_ + memory - 1) % memory;
    stored_ = std::min(stored_, memory - 1);
  }
}

template class Minimiser<float>;
template class Minimiser<double>;

}  // namespace diffphase
