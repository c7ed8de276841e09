// One solve's sequence of descents: levelling the ground, and escaping from false minima.
#pragma once

#include "core/fit/minimiser.hpp"
#include "core/lattice/unwrapper.hpp"

namespace diffphase {

// A new attempt from the best phase so far, unwrapped and enlarged: a saturated sensor reads low.
struct Restart {
  double smoothing = 0;
  double gain = 1;
};

struct FitSettings {
  Loss loss = Loss::amplitude;
  Stop stop;  // a linearised fit with no tolerance takes a fixed number of steps
  Smoothing smoothing{};
  Smoothing ceiling{};  // see Schedule
  std::vector<Restart> restarts;
  double flatness = 0;  // the limit of Flatness::curvature()
};

struct FitReport {
  size_t iterations = 0;
  bool converged = true;
  double residual = 0;     // rms, over that of the signal
  double unexplained = 0;  // the same, without the part that looks like noise
  double flux = 0;
  bool ambiguous = false;  // restarts ended in different minima
};

// Subtracts from the phase its mean over the pixels that are lit.
template <class T>
void remove_piston(T* x, const OpticalModel<T>& model, const T* domain, size_t threads) {
  const T* amplitude = model.amplitude();
  const size_t pixels = model.pixels();
  const double area =
      sum(pixels, threads, [=](size_t i) { return amplitude[i] > 0 ? T{1} : T{0}; });
  const double total =
      sum(pixels, threads, [=](size_t i) { return (amplitude[i] > 0 ? T{1} : T{0}) * x[i]; });
  add_scaled(x, -total / area, domain, pixels, threads);
}

template <class T>
class Search {
 public:
  // Borrowed. `flatness` is null unless the settings ask for it; so is `unwrapper` without either
  // that or restarts.
  struct Parts {
    const OpticalModel<T>& model;
    const FitSettings& settings;
    const Regulariser<T>& regulariser;
    Misfit<T>& misfit;
    Minimiser<T>& minimiser;
    Unwrapper<T>* unwrapper;
    Flatness<T>* flatness;
    Buffer<T>& spare;
  };

  Search(const Parts& parts, T* x, size_t threads)
      : parts_(parts), x_(x), threads_(threads), left_(parts.settings.stop.iterations) {}

  FitReport run(bool warm) {
    const FitSettings& settings = parts_.settings;
    Misfit<T>& misfit = parts_.misfit;
    const size_t limit = parts_.flatness != nullptr ? kSurveyIterations
                         : may_restart()            ? kAttemptIterations
                                                    : left_;
    best_ = descend({settings.smoothing, settings.ceiling, warm}, limit);
    if (parts_.flatness != nullptr) level_ground();
    // Large phases have false minima that noise all but hides. Now that the loss allows for the
    // noise, any pattern beyond chance is worth a second look.
    if (escape() && may_restart() && variance() > kLargePhase * kLargePhase) {
      least_pattern_ = std::min(least_pattern_, 3 / std::sqrt(misfit.scales().samples));
      escape();
    }
    if (misfit.quadratic()) best_.squares = 2 * misfit.evaluate(x_, parts_.spare.data());

    const auto scales = misfit.scales();
    const double signal =
        scales.signal + 1e6 * scales.rounding + std::numeric_limits<double>::min();
    return {
        settings.stop.iterations - left_, best_.converged,      std::sqrt(best_.squares / signal),
        std::sqrt(pattern() / signal),    misfit.fitted_flux(), ambiguous_};
  }

 private:
  using Outcome = typename Minimiser<T>::Outcome;

  static constexpr size_t kAttemptIterations = 70;
  static constexpr size_t kSurveyIterations = 10;
  static constexpr size_t kStageIterations = 100;
  static constexpr double kLinearPhase = 0.15;  // rad rms
  static constexpr double kLargePhase = 1.2;
  // Variances over the signal's. The last is what is assumed of exact data.
  static constexpr std::array kAssumedNoise{1e-2, 1e-3, 1e-4, 1e-5};

  [[nodiscard]] bool may_restart() const { return !parts_.settings.restarts.empty(); }

  Outcome descend(Schedule schedule, size_t limit) {
    schedule.assumed_variance = assumed_variance_;
    const Stop stop{std::min(limit, left_), parts_.settings.stop.tolerance};
    const Outcome outcome =
        parts_.minimiser.run(parts_.misfit, x_, schedule, flatness_, stop, threads_);
    left_ -= outcome.iterations;
    return outcome;
  }

  void resume(size_t limit) { best_ = descend({best_.weights, parts_.settings.ceiling}, limit); }

  // Adds the penalty on slopes, scaled to the noise and the slopes as they become better known.
  // With fewer pixels than unknowns the penalties alone decide part of the phase, and weak ones
  // would take thousands of steps over it. So strong noise is assumed first, then less and less.
  void level_ground() {
    const auto scales = parts_.misfit.scales();
    const bool open = scales.samples < static_cast<double>(parts_.regulariser.size());
    const size_t stages = open ? kAssumedNoise.size() : 2;
    flatness_ = parts_.flatness;
    for (size_t stage = 0;; ++stage) {
      const double share = open ? kAssumedNoise[stage] : kAssumedNoise.back();
      const double assumed = share * scales.signal / scales.samples;
      const double white = 1 - std::clamp(parts_.misfit.structure() / best_.squares, 0.0, 1.0);
      const double noise = white * best_.variance;
      flatness_->calibrate(x_, std::max(assumed, noise));
      assumed_variance_ = open ? assumed : 0;
      if (stage + 1 == stages || (open && noise > assumed)) return resume(left_);
      resume(open ? kStageIterations : kSurveyIterations);
    }
  }

  // Restarts while the residual has a pattern, then completes the best fit. Tells if that is free.
  bool escape() {
    Buffer<T>& saved = parts_.spare;
    bool trapped = may_restart() && is_trapped();
    bool moved_on = false;
    size_t repeats = 0;
    for (const Restart& restart : parts_.settings.restarts) {
      if (!trapped || repeats == 3 || left_ < 2 * kAttemptIterations) break;
      std::copy_n(x_, saved.size(), saved.begin());
      parts_.unwrapper->unwrap(x_, threads_);
      remove_piston(x_, parts_.model, parts_.regulariser.domain(), threads_);
      add_scaled(x_, restart.gain - 1, x_, saved.size(), threads_);
      const Outcome outcome = descend(
          {{restart.smoothing, 0}, parts_.settings.ceiling, false, 0.3, 0.02}, kAttemptIterations);
      repeats = std::abs(outcome.squares - best_.squares) < 0.01 * best_.squares ? repeats + 1 : 0;
      ambiguous_ = ambiguous_ || repeats == 0;
      moved_on = outcome.squares >= best_.squares;
      if (moved_on) {
        std::copy(saved.begin(), saved.end(), x_);
      } else {
        best_ = outcome;
        trapped = is_trapped();
      }
    }
    const bool jumped = parts_.unwrapper != nullptr && parts_.unwrapper->unwrap(x_, threads_);
    const bool faint = !trapped && parts_.misfit.allow_for_noise(best_.variance);
    if (jumped || faint || moved_on || !best_.converged) resume(left_);
    return !trapped;
  }

  [[nodiscard]] double variance() const {
    return dot(x_, x_, parts_.regulariser.pixels(), threads_) / parts_.regulariser.area();
  }

  // The squared residual that neighbours share. Noise correlates a little too, which is ignored.
  [[nodiscard]] double pattern() const {
    const double shared = parts_.misfit.structure();
    return shared > least_pattern_ * best_.squares ? shared : 0;
  }

  // False minima need a phase beyond the linear range, and leave a pattern in the residual.
  [[nodiscard]] bool is_trapped() const {
    const double least = std::max(2 * parts_.settings.stop.tolerance, 1e-4);
    return variance() > kLinearPhase * kLinearPhase &&
           pattern() > least * least * parts_.misfit.scales().signal;
  }

  Parts parts_;
  T* x_;
  size_t threads_;
  size_t left_;  // iterations
  Outcome best_;
  Flatness<T>* flatness_ = nullptr;  // null until it is calibrated
  double assumed_variance_ = 0;
  double least_pattern_ = 0.15;  // of the squared residual
  bool ambiguous_ = false;
};

}  // namespace diffphase
