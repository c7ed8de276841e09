// Fits the optical model to frames: sensors, through-focus stacks and rates alike.
#pragma once

#include <memory>

#include "core/minimiser.hpp"
#include "core/unwrapper.hpp"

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

template <class T>
class ModelFit {
 public:
  ModelFit(std::shared_ptr<const OpticalModel<T>> model, const RegulariserSetup<T>& setup,
           const T* reference, const T* weights, FitSettings settings)
      : model_(std::move(model)),
        settings_(std::move(settings)),
        anchor_(*model_, settings_.loss, reference, weights),
        regulariser_(setup),
        workspaces_([this] { return Workspace(*this); }) {
    require(regulariser_.size() == model_->unknowns(), "the window does not fit the model");
    workspaces_.reserve();
  }

  [[nodiscard]] const OpticalModel<T>& model() const { return *model_; }

  // `x` holds the first guess if `warm`, and receives the result. `weights` may be null.
  FitReport solve(const T* frames, const T* weights, FrameScale scale, T* x, bool warm,
                  size_t threads) const {
    require(settings_.loss != Loss::plain || scale.flux > 0, "signed data need a given flux");
    const auto work = workspaces_.lease();
    work->misfit.load(frames, weights, scale, threads);
    if (!warm) std::fill_n(x, model_->unknowns(), T{0});
    const FitReport report =
        work->steps ? take_steps(*work, x, warm, threads) : minimise(*work, x, warm, threads);
    remove_piston(x, threads);
    return report;
  }

 private:
  using Outcome = typename Minimiser<T>::Outcome;

  struct Workspace {
    explicit Workspace(const ModelFit& fit)
        : misfit(*fit.model_, fit.anchor_),
          smoothing(fit.regulariser_.make_workspace()),
          spare(fit.regulariser_.size()) {
      if (misfit.quadratic() && fit.settings_.stop.tolerance == 0) {
        steps = std::make_unique<ConjugateGradients<T>>(spare.size());
        return;
      }
      minimiser = std::make_unique<Minimiser<T>>(fit.regulariser_, smoothing);
      const Optics& optics = fit.model_->optics();
      const Lattice lattice{optics.source.rows.count, optics.source.columns.count};
      if (!fit.settings_.restarts.empty() || fit.settings_.flatness > 0) {
        unwrapper = std::make_unique<Unwrapper<T>>(lattice, fit.regulariser_.domain());
      }
      if (fit.settings_.flatness > 0)
        flatness = std::make_unique<Flatness<T>>(lattice, optics.view, fit.settings_.flatness);
    }
    Workspace(const Workspace&) = delete;
    Workspace& operator=(const Workspace&) = delete;
    ~Workspace() = default;

    Misfit<T> misfit;
    typename Regulariser<T>::Workspace smoothing;
    Buffer<T> spare;
    std::unique_ptr<ConjugateGradients<T>> steps;
    std::unique_ptr<Minimiser<T>> minimiser;
    std::unique_ptr<Unwrapper<T>> unwrapper;
    std::unique_ptr<Flatness<T>> flatness;
  };

  struct NormalEquations {
    const ModelFit& fit;
    Workspace& work;
    size_t threads;
    double squares = 0;  // of the residuals at the start

    double precondition(const T* residual, T* out) {
      fit.regulariser_.precondition(residual, out, fit.settings_.smoothing, 0, work.smoothing,
                                    threads);
      return dot(residual, out, work.spare.size(), threads);
    }
    double curvature(const T* direction, T* product) {
      return work.misfit.response_energy(direction) + add_penalties(direction, product);
    }
    void finish_product(const T* direction, T* product) {
      work.misfit.project_response(product);
      add_penalties(direction, product);
    }
    // Steps beyond this point would only fill barely seen modes with noise.
    [[nodiscard]] bool is_noise(double gained, double left) const {
      const double variance = (squares - gained) / static_cast<double>(fit.model_->outputs());
      return left < 0.003 * fit.regulariser_.area() * variance;
    }
    double add_penalties(const T* x, T* out) {
      return fit.regulariser_.add_penalties(x, fit.settings_.smoothing, out, work.smoothing);
    }
  };

  FitReport take_steps(Workspace& work, T* x, bool warm, size_t threads) const {
    NormalEquations system{*this, work, threads};
    T* residual = work.spare.data();
    if (warm) {
      system.squares = 2 * work.misfit.evaluate(x, residual);
      system.squares += system.add_penalties(x, residual);
      for_each(work.spare.size(), threads, [=](size_t i) { residual[i] = -residual[i]; });
    } else {
      system.squares = work.misfit.project_data(residual);
    }
    const Report report = work.steps->solve(system, x, residual, settings_.stop, threads);
    return {report.iterations, true, report.residual, 0, work.misfit.flux(), false};
  }

  // One solve's descents, which share its budget of iterations.
  struct Search {
    Workspace& work;
    T* x;
    Stop left;
    size_t threads;
    Flatness<T>* flatness = nullptr;
    double assumed_variance = 0;

    Outcome descend(Schedule schedule, size_t limit) {
      schedule.assumed_variance = assumed_variance;
      const Stop stop{std::min(limit, left.iterations), left.tolerance};
      const Outcome outcome =
          work.minimiser->run(work.misfit, x, schedule, flatness, stop, threads);
      left.iterations -= outcome.iterations;
      return outcome;
    }
  };

  // Adds the penalty on slopes, scaled to the noise and the slopes as they become better known.
  // With fewer pixels than unknowns the penalties alone decide part of the phase, and weak ones
  // would take thousands of steps over it. So strong noise is assumed first, then less and less.
  Outcome level_ground(Search& search, Outcome best) const {
    Misfit<T>& misfit = search.work.misfit;
    const auto scales = misfit.scales();
    const bool open = scales.samples < static_cast<double>(regulariser_.size());
    const size_t stages = open ? kAssumedNoise.size() : 2;
    search.flatness = search.work.flatness.get();
    for (size_t stage = 0;; ++stage) {
      const double share = open ? kAssumedNoise[stage] : kAssumedNoise.back();
      const double assumed = share * scales.signal / scales.samples;
      const double white = 1 - std::clamp(misfit.structure() / best.squares, 0.0, 1.0);
      const double noise = white * best.variance;
      search.flatness->calibrate(search.x, std::max(assumed, noise));
      search.assumed_variance = open ? assumed : 0;
      const Schedule schedule{best.weights, settings_.ceiling};
      if (stage + 1 == stages || (open && noise > assumed))
        return search.descend(schedule, search.left.iterations);
      best = search.descend(schedule, open ? kStageIterations : kSurveyIterations);
    }
  }

  FitReport minimise(Workspace& work, T* x, bool warm, size_t threads) const {
    FitReport report;
    Search search{work, x, settings_.stop, threads};
    const bool may_restart = !settings_.restarts.empty();
    const size_t attempt_limit = work.flatness ? kSurveyIterations
                                 : may_restart ? kAttemptIterations
                                               : settings_.stop.iterations;
    Outcome best = search.descend({settings_.smoothing, settings_.ceiling, warm}, attempt_limit);
    if (work.flatness) best = level_ground(search, best);

    bool trapped = may_restart && is_trapped(work, best, x, threads);
    bool moved_on = false;
    for (size_t i = 0, repeats = 0; trapped && repeats < 3 && i < settings_.restarts.size() &&
                                    search.left.iterations >= 2 * kAttemptIterations;
         ++i) {
      const Restart& restart = settings_.restarts[i];
      std::copy_n(x, work.spare.size(), work.spare.begin());
      work.unwrapper->unwrap(x, threads);
      remove_piston(x, threads);
      add_scaled(x, restart.gain - 1, x, work.spare.size(), threads);
      const Outcome outcome = search.descend(
          {{restart.smoothing, 0}, settings_.ceiling, false, 0.3, 0.02}, kAttemptIterations);
      repeats = std::abs(outcome.squares - best.squares) < 0.01 * best.squares ? repeats + 1 : 0;
      report.ambiguous = report.ambiguous || repeats == 0;
      moved_on = outcome.squares >= best.squares;
      if (moved_on) {
        std::copy(work.spare.begin(), work.spare.end(), x);
      } else {
        best = outcome;
        trapped = is_trapped(work, best, x, threads);
      }
    }

    const bool jumped = work.unwrapper && work.unwrapper->unwrap(x, threads);
    const bool faint = !trapped && work.misfit.allow_for_noise(best.variance);
    if (jumped || faint || moved_on || !best.converged)
      best = search.descend({best.weights, settings_.ceiling}, search.left.iterations);
    if (work.misfit.quadratic()) best.squares = 2 * work.misfit.evaluate(x, work.spare.data());

    const auto scales = work.misfit.scales();
    const double signal =
        scales.signal + 1e6 * scales.rounding + std::numeric_limits<double>::min();
    report.iterations = settings_.stop.iterations - search.left.iterations;
    report.converged = best.converged;
    report.residual = std::sqrt(best.squares / signal);
    report.unexplained = std::sqrt(structured_squares(work, best) / signal);
    report.flux = work.misfit.fitted_flux();
    return report;
  }

  // Noise also correlates a little by chance; only a clear excess counts.
  static double structured_squares(const Workspace& work, const Outcome& outcome) {
    const double shared = work.misfit.structure();
    return shared > 0.15 * outcome.squares ? shared : 0;
  }

  // False minima need a phase beyond the linear range, and leave a pattern in the residual.
  bool is_trapped(const Workspace& work, const Outcome& outcome, const T* x, size_t threads) const {
    const double variance = dot(x, x, regulariser_.pixels(), threads) / regulariser_.area();
    const double pattern = std::max(2 * settings_.stop.tolerance, 1e-4);
    return variance > 0.15 * 0.15 &&
           structured_squares(work, outcome) > pattern * pattern * work.misfit.scales().signal;
  }

  void remove_piston(T* x, size_t threads) const {
    const T* amplitude = model_->amplitude();
    const size_t pixels = model_->pixels();
    const double area =
        sum(pixels, threads, [=](size_t i) { return amplitude[i] > 0 ? T{1} : T{0}; });
    const double total =
        sum(pixels, threads, [=](size_t i) { return (amplitude[i] > 0 ? T{1} : T{0}) * x[i]; });
    add_scaled(x, -total / area, regulariser_.domain(), pixels, threads);
  }

  static constexpr size_t kAttemptIterations = 70;
  static constexpr size_t kSurveyIterations = 10;
  static constexpr size_t kStageIterations = 100;
  // Variances over the signal's. The last is what is assumed of exact data.
  static constexpr std::array kAssumedNoise{1e-2, 1e-3, 1e-4, 1e-5};

  std::shared_ptr<const OpticalModel<T>> model_;
  FitSettings settings_;
  Anchor<T> anchor_;
  Regulariser<T> regulariser_;
  WorkspacePool<Workspace> workspaces_;
};

}  // namespace diffphase
