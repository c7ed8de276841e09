// Fits the optical model to frames: sensors, through-focus stacks and rates alike.
#pragma once

#include <memory>

#include "core/fit/search.hpp"

namespace diffphase {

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
        work->steps ? take_steps(*work, x, warm, threads) : search(*work, x, warm, threads);
    remove_piston(x, *model_, regulariser_.domain(), threads);
    return report;
  }

 private:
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

  FitReport search(Workspace& work, T* x, bool warm, size_t threads) const {
    const typename Search<T>::Parts parts{*model_,
                                          settings_,
                                          regulariser_,
                                          work.misfit,
                                          *work.minimiser,
                                          work.unwrapper.get(),
                                          work.flatness.get(),
                                          work.spare};
    return Search<T>(parts, x, threads).run(warm);
  }

  std::shared_ptr<const OpticalModel<T>> model_;
  FitSettings settings_;
  Anchor<T> anchor_;
  Regulariser<T> regulariser_;
  WorkspacePool<Workspace> workspaces_;
};

}  // namespace diffphase
