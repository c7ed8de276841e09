#include "core/search/descent.hpp"

namespace diffphase {

template <class T>
Descent<T>::Descent(const Problem<T>& problem)
    : problem_(problem), spare_(problem.unknowns.size()), minimiser_(problem.unknowns) {}

template <class T>
FitReport Descent<T>::run(Misfit<T>& misfit, T* x, bool warm, size_t threads) {
  misfit_ = &misfit;
  x_ = x;
  threads_ = threads;
  left_ = problem_.stop.iterations;
  least_pattern_ = 0.15;
  ambiguity_ = 0;
  search({problem_.unknowns.first_strengths(), warm});
  if (misfit.quadratic()) best_.squares = 2 * misfit.evaluate(x, spare_.data()).misfit;

  const Scales scales = misfit.scales();
  const double signal = scales.signal + 1e6 * scales.rounding + std::numeric_limits<double>::min();
  return {problem_.stop.iterations - left_, best_.converged,      std::sqrt(best_.squares / signal),
          std::sqrt(pattern() / signal),    misfit.fitted_flux(), ambiguity_,
          best_.strengths[0].weight};
}

template <class T>
void Descent<T>::search(const Schedule& first) {
  best_ = descend(first, left_);
  complete(misfit_->allow_for_noise(best_.variance));
  look_for_steps();
}

template <class T>
Outcome Descent<T>::descend(const Schedule& schedule, size_t limit) {
  const Stop stop{std::min(limit, left_), problem_.stop.tolerance};
  const Outcome outcome = minimiser_.run(*misfit_, x_, schedule, stop, threads_);
  left_ -= outcome.iterations;
  return outcome;
}

template <class T>
void Descent<T>::complete(bool changed) {
  if (changed || !best_.converged) best_ = descend({best_.strengths}, left_);
}

// Continuity is the better guess where the frame cannot tell, as under turbulence. So the pistons
// are kept only if they gain more than chance would: Akaike's two variances for each, twice over.
template <class T>
void Descent<T>::look_for_steps() {
  const auto steps = static_cast<double>(problem_.phase.step_count());
  if (steps == 0 || left_ == 0) return;
  std::copy_n(x_, spare_.size(), spare_.begin());
  Schedule schedule{best_.strengths};
  schedule.first[0].steps = true;
  schedule.gate = 0;  // The two totals compare only at one weight.
  schedule.shrink = 1;
  schedule.negligible = 0.1 * steps / problem_.phase.area();
  const Outcome stepped = descend(schedule, 12);
  if (best_.total - stepped.total > 4 * steps * best_.variance) {
    best_ = descend({stepped.strengths}, left_);
  } else {
    std::copy(spare_.begin(), spare_.end(), x_);
    misfit_->evaluate(x_, spare_.data());
  }
}

template <class T>
double Descent<T>::pattern() const {
  const double shared = misfit_->structure();
  return shared > least_pattern_ * best_.squares ? shared : 0;
}

template <class T>
Lattice Descent<T>::lattice() const {
  const size_t columns = problem_.phase.window().back();
  return {problem_.phase.size() / columns, columns};
}

template <class T>
std::unique_ptr<Strategy<T>> make_descent(const Problem<T>& problem) {
  return std::make_unique<Descent<T>>(problem);
}

template class Descent<float>;
template class Descent<double>;
template std::unique_ptr<Strategy<float>> make_descent(const Problem<float>&);
template std::unique_ptr<Strategy<double>> make_descent(const Problem<double>&);

}  // namespace diffphase
