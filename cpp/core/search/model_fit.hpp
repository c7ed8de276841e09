// A planned fit of the model's unknowns to frames: sensors, through-focus stacks and rates alike.
#pragma once

#include "core/search/strategy.hpp"

namespace diffphase {

enum class Search : std::uint8_t { fixed_steps, descent, sensor };

struct FitSettings {
  Loss loss = Loss::amplitude;
  Search search = Search::descent;
  Stop stop;
};

template <class T>
class ModelFit {
 public:
  // The first block is the phase, with a SmoothnessPrior for its prior, and `lit` covers it.
  // `weights` covers the frames.
  ModelFit(std::shared_ptr<const Model<T>> model, std::vector<Block<T>> blocks, const T* lit,
           const T* weights, FitSettings settings);
  ~ModelFit();

  [[nodiscard]] const Model<T>& model() const { return *model_; }

  // `x` holds the first guess if `warm`, and receives the result. `weights` may be null.
  FitReport solve(const T* frames, const T* weights, FrameScale scale, T* x, bool warm,
                  size_t threads) const;

 private:
  struct Workspace {
    Misfit<T> misfit;
    std::unique_ptr<Strategy<T>> strategy;
  };

  [[nodiscard]] Problem<T> problem() const;
  [[nodiscard]] std::unique_ptr<Strategy<T>> make_strategy() const;

  std::shared_ptr<const Model<T>> model_;
  FitSettings settings_;
  Unknowns<T> unknowns_;
  const SmoothnessPrior<T>* phase_;
  Buffer<T> lit_;
  MisfitPlan<T> plan_;
  WorkspacePool<Workspace> workspaces_;
};

}  // namespace diffphase
