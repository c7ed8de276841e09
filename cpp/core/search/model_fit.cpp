#include "core/search/model_fit.hpp"

namespace diffphase {

template <class T>
ModelFit<T>::ModelFit(std::shared_ptr<const Model<T>> model, std::vector<Block<T>> blocks,
                      const T* lit, const T* weights, FitSettings settings)
    : model_(std::move(model)),
      settings_(settings),
      unknowns_(std::move(blocks)),
      phase_(dynamic_cast<const SmoothnessPrior<T>*>(unknowns_.blocks()[0].prior.get())),
      lit_(lit, lit + model_->light().phases()),
      plan_(*model_, settings_.loss, weights),
      workspaces_([this] { return Workspace{Misfit<T>(*model_, plan_), make_strategy()}; }) {
  require(
      phase_ != nullptr && phase_->size() == lit_.size() && unknowns_.size() == model_->unknowns(),
      "the blocks do not fit the model");
  workspaces_.reserve();
}

template <class T>
ModelFit<T>::~ModelFit() = default;

template <class T>
Problem<T> ModelFit<T>::problem() const {
  return {*model_, unknowns_, *phase_, lit_.data(), settings_.stop};
}

template <class T>
std::unique_ptr<Strategy<T>> ModelFit<T>::make_strategy() const {
  switch (settings_.search) {
    case Search::fixed_steps:
      return make_fixed_steps(problem());
    case Search::sensor:
      return make_sensor_search(problem());
    default:
      return make_descent(problem());
  }
}

template <class T>
FitReport ModelFit<T>::solve(const T* frames, const T* weights, FrameScale scale, T* x, bool warm,
                             size_t threads) const {
  require(settings_.loss != Loss::plain || scale.flux > 0, "signed data need a given flux");
  const auto work = workspaces_.lease();
  work->misfit.load(frames, weights, scale, threads);
  if (!warm) std::fill_n(x, model_->unknowns(), T{0});
  const FitReport report = work->strategy->run(work->misfit, x, warm, threads);
  remove_piston(x, problem(), threads);
  return report;
}

template class ModelFit<float>;
template class ModelFit<double>;

}  // namespace diffphase
